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
  const start = request.url.indexOf('?');
  const parts = [start < 0 ? '' : request.url.slice(start + 1), request.get(QUERY_HEADER) ?? ''];
  return validateStrings(schema, new URLSearchParams(parts.join('&')), 'The query');
}

/** The batch that a route's path names. */
export function idOf(request: Request): string {
  return String(request.params.id);
}
