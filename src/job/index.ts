export {
  type Address,
  hasHttpScheme,
  isLoopback,
  parseAddress,
  resolveAddress,
  showAddress,
  startsWithHost,
  type Target,
  targetOf,
  trimInvisible,
  unusable,
} from './address.js';
export { type CsvLayout, csvHeader, csvRows } from './csv.js';
export {
  codeOf,
  ERROR_CODES,
  type ErrorCode,
  invalidInput,
  type JobError,
  messageOf,
  REFUSAL_CODES,
  Refusal,
  type RefusalCode,
} from './errors.js';
export { bodyText, parseBody, parseExactJson, parseJobJson, withoutMarks } from './exact-json.js';
export { fieldsSchema, withFields } from './fields.js';
export { fileNameOf, foldName, isPortablePath, markedWith } from './file-name.js';
export { basicAuthorization, credentialOf, lowerCased, mergeHeaders, onwardHeaders } from './headers.js';
export {
  neverMatches,
  normaliseHostPattern,
  patternsMatching,
  patternsOfHost,
  portOf,
} from './host-pattern.js';
export {
  BATCH_ONLY,
  checkRunnable,
  type DetailedSpec,
  detailed,
  type Job,
  type JobSpec,
  jobOf,
  mergeOptions,
  type Offerings,
  type Progress,
  type Settings,
  settingsOf,
  specOf,
  specOfUrl,
} from './job.js';
export { checkJobs, type JobList, type ListedJob, typeOfList } from './job-list.js';
export { type Child, hostOfLane, namesOfLane, type Placement, placementOf, poolOfLane } from './lane.js';
export {
  type HostSnapshot,
  type ListedRule,
  type MatchedRule,
  RULE_KINDS,
  RULE_SOURCES,
  type Rule,
  type RuleKind,
  type RuleSettings,
  WAIT_REASONS,
  type WaitReason,
} from './limit-types.js';
export { defaultBurst, perSecond, SLOT_HOLD_MS } from './limit-values.js';
export {
  type CompressedBody,
  deadlineError,
  decodeBody,
  type EncodedBody,
  type OriginResponse,
  type Outcome,
  unsentOutcome,
} from './outcome.js';
export {
  bodyOfLine,
  headOfLine,
  LARGE_PIECE_BYTES,
  LINE_END,
  type Line,
  resultLine,
  sizeOf,
} from './result-line.js';
export {
  BATCH_STATES,
  batchLabels,
  batchOptions,
  charsetOption,
  childRuleSchema,
  childrenSchema,
  envelopeSchema,
  headersSchema,
  jobOptionsSchema,
  jobSchema,
  LIMIT_NAME,
  PRIORITIES,
  queryOptions,
} from './schema.js';
export { partsOfSelector } from './selector.js';
export {
  DAY_MS,
  exceedsBytes,
  KiB,
  MAX_BATCH_BYTES,
  MAX_BATCH_JOBS,
  MAX_BODY_BYTES,
  MAX_CHAIN_PAGES,
  MAX_CHILDREN_PER_JOB,
  MAX_DOCUMENT_BYTES,
  MAX_JOB_BYTES,
  MAX_JSON_DEPTH,
  MAX_WORKERS,
  MiB,
} from './sizes.js';
export { checkpointPathOf, storedNameOf } from './stored-name.js';
export {
  ChainError,
  changesPath,
  encodeComponent,
  fieldOf,
  fillTemplate,
  isLonePlaceholder,
  isRelative,
} from './template.js';
export type {
  BatchLabels,
  BatchReceivers,
  BatchState,
  BatchStatus,
  CallbackStatus,
  ChildRule,
  JobInput,
  JobOptions,
  JobResult,
  PagingRule,
  Priority,
  PushStatus,
  RaceEntry,
  Redirect,
  ResponseHeaders,
  ResponseMode,
  RowOptions,
} from './types.js';
export { amount, closedObject, flag, listOf, oneOf, text, validate, wholeNumber } from './validation.js';
export { COMMA_LISTS, readScalar, validateStrings } from './written-values.js';
