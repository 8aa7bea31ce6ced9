import { destination, type Logger, pino } from 'pino';
import { type Clock, isoTime } from '../base/index.js';
import { codeOf, messageOf, Refusal } from '../job/index.js';

const REPEAT_AFTER_MS = 10_000;
const MAX_REMEMBERED = 100;

/** JSON lines on standard error, which leaves standard output to the ready line and to results. */
export function createLog(level: string): Logger {
  const formatters = { level: (label: string) => ({ level: label }) };
  const timestamp = (): string => `,"time":"${isoTime(Date.now())}"`;
  const stream = destination({ dest: 2, sync: true, maxLength: 1_000_000 });
  // There is nowhere left to report a log that cannot be written, and a full disk must not end the server.
  stream.on('error', () => undefined);
  // The lines of one commit's batches share a write.
  const lines: string[] = [];
  const write = (line: string): void => {
    if (lines.push(line) === 1) process.nextTick(() => stream.write(lines.splice(0).join('')));
  };
  return pino({ level, formatters, timestamp }, { write });
}

/** Logs an error, but not the same one again and again. Only its message and stack: other fields can hold job data. */
export function errorReporter(log: Logger, clock: Clock): (error: unknown) => void {
  const loggedAt = new Map<string, number>();
  return (error) => {
    const message = messageOf(error);
    if (clock.now() - (loggedAt.get(message) ?? Number.NEGATIVE_INFINITY) < REPEAT_AFTER_MS) return;
    if (loggedAt.size >= MAX_REMEMBERED) loggedAt.clear();
    loggedAt.set(message, clock.now());
    const stack = error instanceof Error && !(error instanceof Refusal) ? error.stack : undefined;
    log.error({ code: codeOf(error) || undefined, stack }, message);
  };
}
