// What the package exports.
export type {
  BatchLabels,
  BatchStatus,
  ChildRule,
  ErrorCode,
  HostSnapshot,
  JobError,
  JobInput as Job,
  JobOptions,
  JobResult,
  ListedRule,
  PagingRule,
  Priority,
  RuleSettings,
} from '../job/index.js';
export {
  type BatchesOptions,
  type CallOptions,
  type ClientOptions,
  Fetchyard,
  type ResultsOptions,
  type SubmitOptions,
} from './client.js';
export { FetchyardError } from './connection.js';
