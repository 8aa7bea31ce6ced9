const STRING_OR_LONG_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;

/** As JSON.parse, but a whole number that is too large to hold exactly, as many ids are, becomes a string. */
export function parseExactJson(text: string): unknown {
  const mayLoseDigits = /\d{16}/.test(text);
  const quote = (token: string): string =>
    token.startsWith('"') || Number.isSafeInteger(Number(token)) ? token : `"${token}"`;
  return JSON.parse(mayLoseDigits ? text.replace(STRING_OR_LONG_NUMBER, quote) : text);
}
