// The folder that --out names. A ledger in it says which files are ours, and only those are ever replaced.

import {
  appendFileSync,
  constants,
  copyFileSync,
  existsSync,
  linkSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import type { KnownFile } from '../batches/index.js';
import { codeOf, foldName, isPortablePath, type JobResult, markedWith, messageOf } from '../job/index.js';

const OWN_FOLDER = '.fetchyard';

interface Entry extends KnownFile {
  url: string;
  /** Where it is. That is its name, unless the name was taken. */
  path: string;
  mtimeMs: number;
}

export class OutFolder {
  /** For our own files. */
  readonly ownFolder: string;
  readonly #root: string;
  readonly #ledger: string;
  /** Newest first. An entry is written before its file, so after a crash an older one may be the true one. */
  readonly #byUrl = new Map<string, Entry[]>();
  readonly #owners = new Map<string, string>();
  /** The paths of this run. Two jobs can get different files from one URL, and the second must not replace the first. */
  readonly #given = new Set<string>();
  readonly #folders = new Set(['.']);

  constructor(root: string) {
    this.#root = root;
    this.ownFolder = join(root, OWN_FOLDER);
    this.#ledger = join(this.ownFolder, 'ledger.ndjson');
    try {
      mkdirSync(root, { recursive: true });
      mkdirSync(this.ownFolder, { recursive: true, mode: 0o700 });
      const lines = existsSync(this.#ledger) ? readFileSync(this.#ledger, 'utf8').split('\n') : [];
      for (const line of lines) if (/"mtimeMs":[\d.]+\}$/.test(line)) this.#remember(JSON.parse(line));
    } catch (error) {
      throw new Error(`The folder ${root} cannot be used (${messageOf(error)}). Choose another with --out.`);
    }
  }

  /** Those that a job may ask to be spared. Of two from one URL under one name, there is no telling which is its own. */
  readonly knownFiles = (url: string): Entry[] => {
    const intact = this.#intactFiles(url);
    return intact.filter(({ name, path }) =>
      intact.every((other) => other.name !== name || other.path === path),
    );
  };

  /** Those that are still as we wrote them. */
  readonly #intactFiles = (url: string): Entry[] =>
    (this.#byUrl.get(url) ?? []).filter(({ path, bytes, mtimeMs }) => {
      const stats = this.#hasFolderFor(path)
        ? lstatSync(join(this.#root, path), { throwIfNoEntry: false })
        : undefined;
      return stats?.size === bytes && stats.mtimeMs === mtimeMs;
    });

  /**
   * Returns the file's path in the folder.
   * @param obtain Gives a local file with the content, and is only called if the folder lacks it.
   */
  async save(result: JobResult, obtain: () => Promise<string>): Promise<string> {
    const path = await this.#place(result, obtain);
    this.#given.add(path);
    return path;
  }

  async #place(result: JobResult, obtain: () => Promise<string>): Promise<string> {
    const { url, file: name = '', sha256 = '', bytes = 0, headers = {} } = result;
    if (!isPortablePath(name))
      throw new Error(`The server named a file ${JSON.stringify(name)}, which is not a safe path.`);
    const named = this.#intactFiles(url).filter((entry) => entry.name === name);
    const own =
      named.find((entry) => entry.sha256 === sha256) ?? named.find(({ path }) => !this.#given.has(path));
    if (own && result.status === 304) return own.path;
    const source = own?.sha256 === sha256 ? undefined : await obtain();
    const edited = source && this.#editedSince(source, url, name, sha256);
    if (edited) return edited.path;
    const path = own?.path ?? this.#freePathFor(name, url);
    const target = join(this.#root, path);
    const incoming = source && this.#bringIn(source);
    const [contentType, etag, lastModified] = ['content-type', 'etag', 'last-modified'].map(
      (header) => headers[header] as string | undefined,
    );
    const entry = {
      url,
      name,
      path,
      sha256,
      bytes,
      contentType,
      etag,
      lastModified,
      mtimeMs: lstatSync(incoming ?? target).mtimeMs,
    };
    if (JSON.stringify(entry) !== JSON.stringify(own)) {
      // The line break comes first, to end any line that a crash cut short.
      appendFileSync(this.#ledger, `\n${JSON.stringify(entry)}`);
      this.#remember(entry);
    }
    if (incoming) renameSync(incoming, target);
    return path;
  }

  /** A run that carries on gives its files again, and an edit to one that it gave before has changed the source too. */
  #editedSince(source: string, url: string, name: string, sha256: string): Entry | undefined {
    const { nlink, mtimeMs } = lstatSync(source);
    const given = this.#byUrl.get(url)?.find((entry) => entry.name === name && entry.sha256 === sha256);
    return nlink > 1 && given?.mtimeMs !== mtimeMs ? given : undefined;
  }

  #remember(entry: Entry): void {
    this.#byUrl.set(entry.url, [entry, ...(this.#byUrl.get(entry.url) ?? [])]);
    this.#owners.set(foldName(entry.path), entry.url);
  }

  /** A second name for the same bytes, where the file system allows that. */
  #bringIn(source: string): string {
    const incoming = join(this.ownFolder, `incoming-${process.pid}`);
    rmSync(incoming, { force: true });
    try {
      linkSync(source, incoming);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') throw error;
      copyFileSync(source, incoming, constants.COPYFILE_FICLONE);
    }
    return incoming;
  }

  #freePathFor(name: string, url: string): string {
    const usable = this.#hasFolderFor(name, true)
      ? name
      : markedWith(name.slice(name.lastIndexOf('/') + 1), name);
    for (let tries = 0; ; tries++) {
      const path = tries === 0 ? usable : markedWith(usable, `${url} ${tries}`);
      const isOthers = (this.#owners.get(foldName(path)) ?? url) !== url;
      if (!isOthers && !lstatSync(join(this.#root, path), { throwIfNoEntry: false })) return path;
    }
  }

  /** A link is no folder here, since it could lead outside. */
  #hasFolderFor(path: string, mayCreate = false): boolean {
    const folder = dirname(path);
    if (this.#folders.has(folder)) return true;
    if (foldName(folder) === OWN_FOLDER || !this.#hasFolderFor(folder, mayCreate)) return false;
    const stats = lstatSync(join(this.#root, folder), { throwIfNoEntry: false });
    if (stats ? !stats.isDirectory() : !mayCreate) return false;
    if (!stats) mkdirSync(join(this.#root, folder));
    this.#folders.add(folder);
    return true;
  }
}
