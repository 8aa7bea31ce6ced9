export type { Cluster, ClusterListener } from './cluster.js';
export { openStore } from './open-store.js';
export {
  countJobs,
  MAX_PARCEL_JOBS,
  type Parcel,
  type ParcelDraft,
  type ParcelJob,
  ParcelPacker,
  pendingJobs,
  totalJobs,
} from './parcel.js';
export { headsWithin } from './rows.js';
export {
  type BatchProgress,
  type FlowCursor,
  type FlowScope,
  type JobRef,
  kindOf,
  type NewResult,
  type Receipt,
  type ResultHead,
  type ResultKind,
  type ResultOrder,
  resultCount,
  type Store,
  type StoredBatch,
  type StoredFlow,
} from './store.js';
