// Every slot and every idle connection may be a socket, and a process can only have so many.

import { readFileSync } from 'node:fs';
import { codeOf } from '../job/index.js';

/** For the store, the log, name lookups and the API's own clients. */
const OTHER_FILES = { share: 0.25, atLeast: 64 };
/** Measured: see docs/performance.md. */
const DEFAULT_DEPTH = 128;
export const DEFAULT_WORKERS = 4;

let known: number | undefined;

/** The sockets that may be open to origins, busy and idle together. */
export function socketBudget(limit = openFileLimit()): number {
  return Math.max(
    DEFAULT_WORKERS,
    Math.floor(Math.min(limit * (1 - OTHER_FILES.share), limit - OTHER_FILES.atLeast)),
  );
}

/** For a default pool that is not configured. A third of the budget is left for idle connections. */
export function defaultDepth(budget = socketBudget()): number {
  return Math.max(1, Math.min(DEFAULT_DEPTH, Math.floor((budget * 2) / 3 / DEFAULT_WORKERS)));
}

/** Node has already raised the soft limit as far as it goes. */
function openFileLimit(): number {
  known ??= Number(process.platform === 'linux' ? fromProc() : fromReport()) || Number.POSITIVE_INFINITY;
  return known;
}

function fromProc(): unknown {
  try {
    return /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1];
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EACCES') return fromReport();
    throw error;
  }
}

/** Far slower, since it describes the whole process. */
function fromReport(): unknown {
  const report: { userLimits?: { open_files?: { soft?: unknown } } } = process.report.getReport();
  return report.userLimits?.open_files?.soft;
}
