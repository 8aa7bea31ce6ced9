export { batchTooLarge, listBytes, peek } from './bytes.js';
export { readOneJob } from './json.js';
export { readPlainList } from './plain-list.js';
export { readList } from './read-list.js';
export { readSitemap } from './sitemap.js';
export { listText } from './text.js';
