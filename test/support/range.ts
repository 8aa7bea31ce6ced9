export const range = (count, make = (n) => n) => Array.from({ length: count }, (_, n) => make(n));
