import { createHash } from 'node:crypto';
import { foldName, markedWith } from '../job/index.js';

/** Gives each file of an archive a name that no other file or folder in it has, on any file system. */
export class ArchiveNames {
  readonly #files = new Set<number>();
  readonly #folders = new Set<number>();

  /** @param mark What tells this file from any other. */
  take(wanted: string, mark: string): string {
    const folders = [...wanted.matchAll(/\//g)].map(({ index }) => fingerprintOf(wanted.slice(0, index)));
    if (folders.some((folder) => this.#files.has(folder)))
      return this.take(markedWith(wanted.slice(wanted.lastIndexOf('/') + 1), mark), mark);
    const file = fingerprintOf(wanted);
    if (this.#files.has(file) || this.#folders.has(file))
      return this.take(markedWith(wanted, mark), `${mark}+`);
    this.#files.add(file);
    for (const folder of folders) this.#folders.add(folder);
    return wanted;
  }
}

/** A number for the folded name, since there may be millions. */
function fingerprintOf(name: string): number {
  return createHash('sha256').update(foldName(name)).digest().readUIntBE(0, 6);
}
