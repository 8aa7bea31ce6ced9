export const KiB = 1024;
export const MiB = 1024 * KiB;
export const DAY_MS = 86_400_000;

export const MAX_DELAY_MS = 366 * DAY_MS;
export const MAX_BATCH_JOBS = 10_000_000;
export const MAX_BATCH_BYTES = 1024 * MiB;
export const MAX_DOCUMENT_BYTES = 64 * MiB;
export const MAX_JOB_BYTES = MiB;
export const MAX_META_BYTES = 64 * KiB;
export const MAX_URL_BYTES = 16 * KiB;
export const MAX_JSON_DEPTH = 64;
export const MAX_BODY_BYTES = 100 * MiB;
export const MAX_RACE_CANDIDATES = 16;
export const MAX_NAMED_LIMITS = 16;
export const MAX_WORKERS = 1024;
export const MAX_CHAIN_DEPTH = 16;
export const MAX_CHAIN_PAGES = 10_000;
export const MAX_CHILDREN_PER_JOB = 100_000;

/** Whether text takes more than `limit` bytes as UTF-8, counting them only where it is close. */
export function exceedsBytes(text: string, limit: number): boolean {
  return text.length * 3 > limit && Buffer.byteLength(text) > limit;
}
