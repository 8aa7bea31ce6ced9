export { Batches, draining } from './batches.js';
export { type ReadOptions, type ResultLine, ResultReader } from './results/result-reader.js';
