import { setFlagsFromString } from 'node:v8';

/**
 * Fixes how far the heap grows between full collections. V8's own choice swings from a tenth, at
 * which bodies keep it collecting, to 300%, at which many hosts take half as much memory again. A
 * worker thread's heap is so small that it needs a larger share for the same room.
 *
 * The setting is the whole process's, so it is the command's to make, not the service's.
 */
export function tuneHeap(threads: number): void {
  setFlagsFromString(`--heap-growing-percent=${threads === 0 ? 100 : 500}`);
}
