import type { Request, Response } from 'express';
import type { z } from 'zod';
import type { Balancer } from '../balancer/index.js';
import type { Clock } from '../base/index.js';
import type { Batches, Readers, StoredRules } from '../batches/index.js';
import { type JobOptions, type Offerings, validateStrings } from '../job/index.js';
import type { Metrics } from '../metrics/index.js';

export interface ApiSettings {
  listen: string;
  port: number;
  apiKeys: readonly string[];
  /** Names by which a server without a key may be called, beside its own addresses. */
  allowedHosts: readonly string[];
  stallTimeoutMs: number;
  heartbeatMs: number;
}

export interface ApiContext {
  settings: ApiSettings;
  version: string;
  defaults: JobOptions;
  offerings: Offerings;
  balancer: Balancer;
  batches: Batches;
  readers: Readers;
  rules: StoredRules;
  metrics: Metrics;
  clock: Clock;
  onAccepted(batch: { id: string; total: number }): void;
  onError(error: unknown): void;
}

/** By media type. A schema that is left out means text. */
export type Content = Record<string, z.ZodType | undefined>;

/** A route says all about itself in one place, and both Express and the OpenAPI document are made from that. */
export interface Route {
  method: 'get' | 'post' | 'put' | 'patch' | 'delete';
  path: string;
  id: string;
  summary: string;
  /** Needs no key. */
  isOpen?: boolean;
  query?: z.ZodObject;
  headers?: Record<string, string>;
  body?: Content;
  responses: Record<number, { description: string; content?: Content }>;
  handle(request: Request, response: Response): void | Promise<void>;
}

/** Holds more of the query, for what must stay out of a proxy's log. */
export const QUERY_HEADER = 'Fetchyard-Query';

export function json(description: string, schema: z.ZodType): { description: string; content: Content } {
  return { description, content: { 'application/json': schema } };
}

export function queryOf<Schema extends z.ZodObject>(request: Request, schema: Schema): z.output<Schema> {
  return validateStrings(schema, new URLSearchParams(queryTextOf(request)), 'The query');
}

/** A client sends the same query again and again, so what was made of the last one is kept. */
export function queryReader<Schema extends z.ZodObject, Reading>(
  schema: Schema,
  interpret: (query: z.output<Schema>) => Reading,
): (request: Request) => Readonly<Reading> {
  let last: { text: string; reading: Reading } | undefined;
  return (request) => {
    const text = queryTextOf(request);
    if (last?.text !== text) last = { text, reading: interpret(queryOf(request, schema)) };
    return last.reading;
  };
}

function queryTextOf(request: Request): string {
  const start = request.url.indexOf('?');
  const inUrl = start < 0 ? '' : request.url.slice(start + 1);
  const inHeader = request.get(QUERY_HEADER);
  return inHeader === undefined ? inUrl : `${inUrl}&${inHeader}`;
}

/** Express's own `json` parses the content type that it has just set, and looks for a cached copy. */
export function sendJson(response: Response, body: object, status = 200): void {
  const text = JSON.stringify(body);
  response.setHeader('content-type', 'application/json; charset=utf-8');
  response.setHeader('content-length', Buffer.byteLength(text));
  response.writeHead(status).end(text);
}

/** The batch that a route's path names. */
export function idOf(request: Request): string {
  return String(request.params.id);
}
