import { createHash } from 'node:crypto';

/** A number in [0, 1) that depends on its arguments and nothing else. */
export function chance(...seed: (string | number)[]): number {
  return createHash('md5').update(seed.join(' ')).digest().readUInt32BE() / 2 ** 32;
}

export function seededRandom(seed: number): () => number {
  let draws = 0;
  return () => chance(seed, draws++);
}
