export { batchTooLarge } from './bytes.js';
export { readOneJob } from './json.js';
export { readList } from './read-list.js';
