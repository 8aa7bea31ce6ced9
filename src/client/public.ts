// What the package exports.
export type {
  BatchLabels,
  BatchStatus,
  ChildRule,
  ErrorCode,
  JobError,
  JobInput as Job,
  JobOptions,
  JobResult,
  PagingRule,
  Priority,
} from '../job/index.js';
export type { HostSnapshot, ListedRule, RuleSettings } from '../ratelimit/index.js';
export {
  type BatchesOptions,
  type CallOptions,
  type ClientOptions,
  Fetchyard,
  type ResultsOptions,
  type SubmitOptions,
} from './client.js';
export { FetchyardError } from './connection.js';
