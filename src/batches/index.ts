export { Batches, draining } from './batches.js';
export { keyOf } from './deliveries/messages.js';
export { Downloads, type DownloadsOptions, type KnownFile } from './files/downloads.js';
export { isWorthReading } from './reading/question.js';
export { Readers } from './reading/readers.js';
export { type ResultLine, ResultReader } from './results/result-reader.js';
export { StoredPauses } from './stored-pauses.js';
export { StoredRules } from './stored-rules.js';
