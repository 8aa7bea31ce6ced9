export type { ErrorCode, JobError } from '../job/errors.js';
export type { BatchStatus, ChildRule, JobInput as Job, JobOptions, JobResult } from '../job/types.js';
export { type ClientOptions, Fetchyard, type ResultsOptions, type SubmitOptions } from './client.js';
export { FetchyardError } from './connection.js';
