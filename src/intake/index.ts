export { batchTooLarge, listBytes } from './bytes.js';
export { peek, through } from './chunks.js';
export { readOneJob } from './json.js';
export { plainListParser } from './plain-list.js';
export { type ListOptions, readList } from './read-list.js';
export { sitemapParser } from './sitemap.js';
export { listText } from './text.js';
