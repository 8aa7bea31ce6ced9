import { isIP } from 'node:net';
import { z } from 'zod';
import {
  amount,
  closedObject,
  DAY_MS,
  flag,
  headersSchema,
  jobOptionsSchema,
  listOf,
  MAX_WORKERS,
  MiB,
  normaliseHostPattern,
  oneOf,
  text,
  wholeNumber,
} from '../job/index.js';
import { PATTERN_SCHEMAS, RULE_SCHEMAS } from '../ratelimit/index.js';
import { isEgressRule, PROXY_SCHEMES } from '../workers/index.js';
import { DEFAULT_WORKERS, defaultDepth } from './open-files.js';

const HUGE = Number.MAX_SAFE_INTEGER;

/** YAML reads a heading with nothing under it as null. */
function section<Shape extends z.ZodRawShape>(shape: Shape): z.ZodType<z.output<z.ZodObject<Shape>>> {
  return orEmpty(closedObject(shape));
}

function orEmpty<Value>(schema: z.ZodType<Value>): z.ZodType<Value> {
  return z.preprocess((value) => value ?? {}, schema);
}

function mapOf<Value>(key: z.ZodType<string>, value: z.ZodType<Value>): z.ZodType<Record<string, Value>> {
  return z.preprocess(
    (written) => written ?? {},
    z.record(key, value, { error: 'a mapping of names to settings' }),
  );
}

function urlOf(...schemes: string[]): z.ZodString {
  const error = `a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`;
  return text().refine((url) => schemes.some((scheme) => url.startsWith(`${scheme}://`)), { error });
}

const proxyUrl = urlOf(...PROXY_SCHEMES).refine((url) => URL.canParse(url), { error: 'a valid URL' });

const wayOut = closedObject({
  proxy: proxyUrl,
  localAddress: text().refine((address) => isIP(address) !== 0, { error: 'an IP address of this machine' }),
}).partial();

const pool = section({
  workers: z
    .union([wholeNumber(1, MAX_WORKERS), listOf(wayOut).min(1, { error: 'a list of at least one worker' })], {
      error: `a whole number from 1 to ${MAX_WORKERS}, or a list of workers`,
    })
    .default(DEFAULT_WORKERS),
  depth: wholeNumber(1, 65_536).default(64),
});

function byHostPattern<Value>(value: z.ZodType<Value>): z.ZodType<Record<string, Value>> {
  return mapOf(PATTERN_SCHEMAS.hosts, value).transform((entries) =>
    Object.fromEntries(
      Object.entries(entries).map(([key, entry]) => [normaliseHostPattern(key) ?? key, entry]),
    ),
  );
}

const tls = closedObject({
  cert: text(),
  key: text(),
  passphrase: text(),
  ca: text(),
  legacy: flag(),
  verify: flag(),
}).partial();

const egressRules = listOf(
  text().refine(isEgressRule, { error: 'an address, a CIDR such as 10.0.0.0/8, or a host pattern' }),
).default([]);

export const configSchema = section({
  server: section({
    listen: text().min(1, { error: 'an address or a host name' }).default('127.0.0.1'),
    port: wholeNumber(0, 65_535).default(8080),
    apiKeys: listOf(text().regex(/^[\x21-\x7e]+$/, { error: 'printable ASCII, without spaces' })).default([]),
    allowUnauthenticated: flag().default(false),
    allowedHosts: listOf(text()).default([]),
    maxCallers: wholeNumber(1, 1e6).default(1024),
    stallTimeoutMs: wholeNumber(1, DAY_MS).default(30_000),
    heartbeatMs: wholeNumber(1, DAY_MS).default(15_000),
    shutdownGraceMs: wholeNumber(0, DAY_MS).default(8000),
    logLevel: oneOf(['debug', 'info', 'warn', 'error', 'silent']).default('info'),
  }),
  store: section({
    data: text().min(1, { error: 'the path of a folder' }).default('./data'),
    databaseUrl: urlOf('postgres', 'postgresql').optional(),
    files: text()
      .regex(/^(?:s3:\/\/[^/]+|(?!\w+:\/\/).)/, { error: 'the path of a folder, or s3://bucket/prefix' })
      .optional(),
    retentionHours: amount()
      .positive({ error: 'a number above 0' })
      .max(1e6, { error: 'at most 1000000' })
      .default(72),
    maxQueuedJobs: wholeNumber(1, HUGE).default(20_000_000),
    maxBytes: wholeNumber(0, HUGE).default(0),
    minFreeBytes: wholeNumber(0, HUGE).default(64 * MiB),
    leaseMs: wholeNumber(1000, 600_000).default(10_000),
  }),
  threads: wholeNumber(0, 64).default(0),
  pools: mapOf(
    text().regex(/^[\w.-]{1,64}$/, { error: 'letters, digits, ".", "_" and "-"' }),
    pool,
  ).transform(
    (pools): Record<string, z.output<typeof pool>> => ({
      default: pool.parse({ depth: defaultDepth() }),
      ...pools,
    }),
  ),
  limits: section({
    global: orEmpty(RULE_SCHEMAS.global),
    hosts: byHostPattern(orEmpty(RULE_SCHEMAS.hosts)),
    named: mapOf(PATTERN_SCHEMAS.named, orEmpty(RULE_SCHEMAS.named)),
    maxPauseMs: wholeNumber(0, 30 * DAY_MS).default(3_600_000),
    downAfterMs: wholeNumber(0, 30 * DAY_MS).optional(),
    outageMs: wholeNumber(0, 30 * DAY_MS).optional(),
    // Whoever set downAfterMs meant it for every host.
  }).transform(({ downAfterMs, outageMs, ...rest }) => ({
    ...rest,
    downAfterMs: downAfterMs ?? 30_000,
    outageMs: outageMs ?? downAfterMs ?? 600_000,
  })),
  hosts: byHostPattern(section({ headers: headersSchema.optional(), tls: tls.optional() })),
  egress: section({
    allowPrivate: flag().default(false),
    allow: egressRules,
    deny: egressRules,
    dnsServers: listOf(
      text().refine((server) => isIP(server) + isIP(server.replace(/^\[?(.*?)\]?:\d+$/, '$1')) > 0, {
        error: 'an IP address, with or without a port',
      }),
    ).default([]),
    maxIdleSockets: wholeNumber(0, 1e6).default(1024),
    http2: flag().default(true),
    proxy: text()
      .refine((proxy) => proxy === 'env' || proxyUrl.safeParse(proxy).success, {
        error: `"env", or a URL whose scheme is one of ${PROXY_SCHEMES.join(', ')}, with any # / or ? in its password percent-encoded`,
      })
      .optional(),
  }),
  memory: section({
    queuedJobs: wholeNumber(240, 1e7).default(16_000),
    bodyBytes: wholeNumber(MiB, HUGE).default(128 * MiB),
  }),
  callbacks: section({
    secret: text()
      .regex(/^(?:whsec_)?(?:[A-Za-z0-9+/]{4})+(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$/, {
        error: 'whsec_ and then base64, as from: echo "whsec_$(openssl rand -base64 32)"',
      })
      .optional(),
    maxAttempts: wholeNumber(1, 100).default(20),
  }),
  defaults: orEmpty(jobOptionsSchema),
});

export type Config = z.output<typeof configSchema>;
