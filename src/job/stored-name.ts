// What files are called in storage, where no user sees them.

/** Where a partial download's checkpoint is kept. */
export function checkpointPathOf(path: string): string {
  return `${path}.json`;
}

/** A file's name in the file store. It holds the digest, so a node that runs a job again too late cannot change it. */
export function storedNameOf(index: number, sha256: string): string {
  return `${index}-${sha256.slice(0, 16)}`;
}
