export type { Cluster, ClusterListener } from './cluster.js';
export { openStore } from './open-store.js';
export {
  countJobs,
  hostOfLane,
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
  type JobRef,
  type NewResult,
  type Receipt,
  type ResultHead,
  type ResultKind,
  type ResultOrder,
  resultCount,
  type Store,
  type StoredBatch,
} from './store.js';
