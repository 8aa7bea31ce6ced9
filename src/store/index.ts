export type { Cluster, ClusterListener } from './cluster.js';
export { deliveriesOwed } from './delivery-plan.js';
export type { ByteRange } from './files/file-store.js';
export { unlessMissing } from './files/folder.js';
export { type OpenFiles, openFiles } from './files/open-files.js';
export { openStore } from './open-store.js';
export { timeFor } from './pace.js';
export {
  countJobs,
  isSleeping,
  MAX_PARCEL_JOBS,
  type Parcel,
  type ParcelDraft,
  type ParcelJob,
  ParcelPacker,
  pendingJobs,
  retryParcel,
  splitParcel,
  totalJobs,
} from './parcel.js';
export { headsWithin } from './rows.js';
export {
  type BatchFilter,
  type BatchProgress,
  type Channel,
  type Delivery,
  type FlowCursor,
  type FlowScope,
  type JobRef,
  kindOf,
  type Mark,
  type NewResult,
  type PostponedJob,
  type Receipt,
  type ResultHead,
  type ResultKind,
  type ResultOrder,
  resultCount,
  type Store,
  type StoredBatch,
  type StoredFlow,
} from './store.js';
