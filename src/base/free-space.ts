import { statfsSync } from 'node:fs';

export function hasFreeSpace(path: string, bytes: number): boolean {
  const { bavail, bsize, blocks } = statfsSync(path);
  // Some file systems report no size at all.
  return blocks === 0 || bavail * bsize >= bytes;
}
