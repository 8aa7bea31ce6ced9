// The shapes of responses. Each is checked by the compiler against the type that the server sends.
import { z } from 'zod';
import { type PoolSnapshot, WORKER_STATES } from '../balancer/index.js';
import {
  BATCH_STATES,
  type BatchStatus,
  ERROR_CODES,
  type HostSnapshot,
  type JobResult,
  type ListedRule,
  PRIORITIES,
  REFUSAL_CODES,
  RULE_SOURCES,
  WAIT_REASONS,
} from '../job/index.js';
import type { Stats } from '../metrics/index.js';

const count = z.int().min(0);
const errorCode = z.enum(ERROR_CODES);
const jobError = z.object({ code: errorCode, message: z.string() });

export const resultSchema: z.ZodType<JobResult> = z.object({
  seq: count.optional().describe("The result's place in the batch's log, from 1."),
  index: count.optional().describe("The job's place in the input, from 0."),
  parent: count.optional().describe('The index of the job that made this one.'),
  ref: z.string().optional(),
  meta: z.unknown().optional(),
  extracted: z.record(z.string(), z.unknown()).optional(),
  url: z.string(),
  finalUrl: z.string().optional(),
  redirects: z
    .array(z.object({ url: z.string(), status: count }))
    .optional()
    .describe('Each URL that redirected, in order.'),
  ok: z.boolean().describe('A complete response with a status under 400.'),
  status: count.optional(),
  error: jobError.optional(),
  headers: z.record(z.string(), z.union([z.string(), z.array(z.string())])).optional(),
  body: z.string().optional(),
  bodyEncoding: z.enum(['utf8', 'base64']).optional(),
  bytes: count.optional(),
  file: z.string().optional().describe("A file's relative path."),
  sha256: z.string().optional(),
  attempts: count,
  worker: z.string().optional(),
  queuedMs: count.optional(),
  durationMs: count.optional(),
  race: z
    .array(z.object({ url: z.string(), outcome: z.enum(['won', 'aborted', 'skipped', ...ERROR_CODES]) }))
    .optional(),
});

export const dryRunLineSchema = z.object({
  index: count,
  url: z.string().optional(),
  urls: z.array(z.string()).optional(),
  ref: z.string().optional(),
  method: z.string().optional(),
  headers: z.record(z.string(), z.string()).optional(),
  body: z.unknown().optional(),
  meta: z.unknown().optional(),
  saveAs: z.string().optional(),
  runAt: z.string().optional(),
  delayMs: count.optional(),
  error: jobError.optional(),
});

const delivery = z.object({
  url: z.string(),
  state: z.enum(['pending', 'delivered', 'failed']),
  attempts: count,
  lastError: jobError.optional(),
});

export const batchSchema: z.ZodType<BatchStatus> = z.object({
  id: z.string(),
  state: z.enum(BATCH_STATES),
  name: z.string().optional(),
  priority: z.enum(PRIORITIES),
  columns: z.array(z.string()).optional(),
  total: count,
  pending: count,
  succeeded: count,
  failed: count,
  cancelled: count,
  errors: z.partialRecord(errorCode, count).optional(),
  statuses: z.record(z.string(), count).optional(),
  files: count.optional(),
  etaMs: count.optional(),
  nextRunAt: z.iso.datetime().optional(),
  nextRetry: z.object({ index: count, attempts: count, lastFailure: z.string().optional() }).optional(),
  createdAt: z.iso.datetime(),
  finishedAt: z.iso.datetime().optional(),
  callback: delivery.optional(),
  push: delivery.extend({ delivered: count, groupBytes: count.optional() }).optional(),
});

export const poolSchema: z.ZodType<PoolSnapshot> = z.object({
  name: z.string(),
  depth: count,
  workers: z.array(
    z.object({
      name: z.string(),
      load: count,
      state: z.enum(WORKER_STATES),
      proxy: z.string().optional(),
      localAddress: z.string().optional(),
      error: z.string().optional(),
    }),
  ),
});

export const hostSchema: z.ZodType<HostSnapshot> = z.object({
  host: z.string(),
  queued: count,
  running: count,
  limit: z.object({ rate: z.number(), burst: count, concurrency: count, rule: z.string() }),
  waitingFor: z.enum(WAIT_REASONS).optional(),
  pausedUntil: z.iso.datetime().optional(),
  slowedTo: z.number().optional(),
  narrowedTo: count.optional(),
  quota: z.object({ remaining: count, resetsAt: z.iso.datetime() }).optional(),
  limitName: z.string().optional(),
});

export const ruleSchema: z.ZodType<ListedRule> = z.object({
  pattern: z.string(),
  rate: z.number(),
  periodMs: count,
  burst: count,
  concurrency: count,
  shared: z.boolean(),
  source: z.enum(RULE_SOURCES),
});

const reading = z.object({
  at: count.describe('Milliseconds since 1970.'),
  succeeded: count,
  failed: count,
  durations: z.array(z.object({ upTo: z.number(), count })),
  timed: count,
  bytes: count,
});

export const statsSchema: z.ZodType<Stats> = reading.extend({
  queued: count,
  running: count,
  nodes: count,
  history: z.array(reading).optional(),
});

export const problemSchema = z.object({
  type: z.string(),
  title: z.string(),
  status: count,
  code: z.enum([...REFUSAL_CODES, 'internal']),
  detail: z.string(),
});
