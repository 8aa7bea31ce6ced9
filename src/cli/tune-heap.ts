import { setFlagsFromString } from 'node:v8';

/** These settings are the whole process's, so they are the command's to make, not the service's. */
export function tuneHeap(threads: number): void {
  // How far the heap grows between full collections. V8's own choice swings from a tenth, at which bodies
  // keep it collecting, to 300%, at which many hosts take half as much memory again. A worker thread's
  // heap is so small that it needs a larger share for the same room.
  setFlagsFromString(`--heap-growing-percent=${threads === 0 ? 100 : 500}`);
  // A job lives for about one young collection. V8 takes such objects for lasting ones and makes them in
  // the old heap, where they keep all that they point to alive long after the job has ended.
  setFlagsFromString('--no-allocation-site-pretenuring');
}
