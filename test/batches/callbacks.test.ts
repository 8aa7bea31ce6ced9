import { Webhook } from 'standardwebhooks';
import { expect, test } from 'vitest';
import { origin } from '../support/origins.js';
import { newStore, STORES, yard } from '../support/yard.js';

const secret = `whsec_${btoa('a secret of twenty-four b')}`;
const receiver = (...statuses) =>
  origin((_request, response) => response.writeHead(statuses.shift() ?? 204, { location: '/' }).end());
const settled = (batch) => batch.callback.state !== 'pending';

test.each(STORES)('a callback is signed, and retried across a restart on %s', async (kind) => {
  const [hook, config] = [await receiver(500), { store: await newStore(kind), callbacks: { secret } }];
  const first = await yard(config);
  const { id } = await first.submit(['nope'], `?callbackUrl=${hook.url}/done`);
  expect((await first.untilStatus(id, (batch) => batch.callback.attempts)).callback).toMatchObject({
    state: 'pending',
    lastError: { code: 'http_status' },
  });
  await first.stop();
  const { callback, ...status } = await (await yard(config)).untilStatus(id, settled);
  expect(callback).toEqual({ url: `${hook.url}/done`, state: 'delivered', attempts: 2 });
  expect(hook.requests.map(({ body, headers }) => new Webhook(secret).verify(body, headers))).toEqual([
    status,
    status,
  ]);
  expect(new Set(hook.requests.map(({ headers }) => headers['webhook-id'])).size).toBe(1);
});

test.each([
  ['the guard refuses it', { egress: { allowPrivate: false } }, 204, 'blocked_address', 0],
  ['the receiver is gone', {}, 410, 'http_status', 1],
  ['its attempts are spent', { callbacks: { maxAttempts: 1 } }, 302, 'http_status', 1],
])('a callback fails when %s', async (_, config, status, code, requests) => {
  const [hook, service] = [await receiver(status), await yard(config)];
  const { id } = await service.submit({ jobs: ['nope'], callbackUrl: hook.url });
  expect((await service.untilStatus(id, settled)).callback).toMatchObject({
    state: 'failed',
    lastError: { code },
  });
  expect(hook.requests.map(({ headers }) => headers['webhook-signature'])).toEqual(
    Array(requests).fill(undefined),
  );
});
