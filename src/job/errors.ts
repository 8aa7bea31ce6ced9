export const ERROR_CODES = [
  'invalid_url',
  'blocked_address',
  'dns',
  'connect',
  'tls',
  'reset',
  'protocol',
  'timeout',
  'deadline',
  'too_many_redirects',
  'body_too_large',
  'decode',
  'http_status',
  'race_failed',
  'chain',
  'extract',
  'robots',
  'checksum',
  'interrupted',
  'cancelled',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** Why a job did not end with an ok response. Programs match on `code`; `message` is for people. */
export interface JobError {
  code: ErrorCode;
  message: string;
}

export const REFUSAL_CODES = [
  'invalid_input',
  'too_large',
  'unsupported_encoding',
  'request_timeout',
  'unauthorized',
  'forbidden',
  'not_found',
  'method_not_allowed',
  'conflict',
  'idempotency_conflict',
  'queue_full',
  'too_many_callers',
  'draining',
  'store_full',
  'store_unavailable',
] as const;

export type RefusalCode = (typeof REFUSAL_CODES)[number];

/** Work that was not taken on. The message names the cause and the way out. */
export class Refusal extends Error {
  override readonly name = 'Refusal';
  readonly code: RefusalCode;

  constructor(code: RefusalCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export function invalidInput(message: string, line?: number): Refusal {
  return new Refusal('invalid_input', line === undefined ? message : `Line ${line}: ${message}`);
}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && error.message === '') return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** The `code` that Node, undici and the database drivers put on their errors. */
export function codeOf(error: unknown): string {
  return error instanceof Error && 'code' in error ? String(error.code) : '';
}
