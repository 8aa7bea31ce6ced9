export { Batches, draining } from './batches.js';
export { keyOf } from './deliveries/messages.js';
export { type ReadOptions, type ResultLine, ResultReader } from './results/result-reader.js';
export { StoredPauses } from './stored-pauses.js';
export { StoredRules } from './stored-rules.js';
