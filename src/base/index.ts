export { backoffMs } from './backoff.js';
export { type Clock, NEVER, SystemClock } from './clock.js';
export { escapeJson, escapeLineSeparators, fitsAsJson } from './escape-json.js';
export { Heap, type HeapItem } from './heap.js';
export { LinkedQueue, Place } from './linked-queue.js';
export { Routine } from './routine.js';
export { Timer } from './timer-heap.js';
export { VERSION } from './version.js';
