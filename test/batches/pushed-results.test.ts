import { Webhook } from 'standardwebhooks';
import { describe, expect, test } from 'vitest';
import { hangingOrigin, origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { newStore, STORES, until, urlsOn, yard } from '../support/yard.js';

const secret = `whsec_${Buffer.alloc(32, 7).toString('base64')}`;

async function receiver(statusOf = () => 204) {
  const taken = [];
  const server = await origin((request, response, { body }) => {
    const status = statusOf();
    const message = new Webhook(secret).verify(body, request.headers);
    if (status < 300) taken.push(message);
    response.writeHead(status).end();
  });
  return { ...server, taken };
}

describe.each(STORES)('on %s', (kind) => {
  test('results are pushed in order, signed, in bounded groups, and a restart carries on from the cursor', async () => {
    const config = { store: await newStore(kind), callbacks: { secret } };
    let mayTake = 1;
    const [site, hook, first] = [
      await origin(),
      await receiver(() => (mayTake-- > 0 ? 200 : 503)),
      await yard(config),
    ];
    const { id } = await first.submit({ resultsUrl: hook.url, jobs: urlsOn(site, 1500) });
    const { push } = await first.untilStatus(id, (batch) => batch.state === 'done' && batch.push.lastError);
    expect(push).toMatchObject({
      state: 'pending',
      delivered: hook.taken[0].results.length,
      lastError: { code: 'http_status' },
    });
    await first.stop();
    mayTake = Infinity;
    const second = await yard(config);
    await second.untilStatus(id, (batch) => batch.push.state === 'delivered');
    expect(hook.taken.flatMap(({ results }) => results)).toEqual(await second.results(id));
    expect(hook.taken.filter(({ batch, results }) => batch !== id || results.length > 500)).toEqual([]);
  });

  test('groups shrink to what the receiver takes, and that spends no attempt', async () => {
    const taken = [];
    const hook = await origin((_, response, { body }) => {
      if (body.length <= 5000) taken.push(...JSON.parse(body).results);
      response.writeHead(body.length <= 5000 ? 204 : 413).end();
    });
    const service = await yard({ store: await newStore(kind), callbacks: { maxAttempts: 1 } });
    const { id } = await service.submit({ resultsUrl: hook.url, jobs: range(600, () => 'nope') });
    const { push } = await service.untilStatus(id, (batch) => batch.push.state !== 'pending');
    expect([push.state, push.groupBytes <= 5000, taken]).toEqual([
      'delivered',
      true,
      await service.results(id),
    ]);
  });

  test('a receiver that hangs holds up no other, and keeps its batches from being removed', async () => {
    const service = await yard({
      store: { ...(await newStore(kind)), retentionHours: 0.0001 },
      callbacks: { secret },
    });
    const [site, stuck, hook, gone] = [
      await origin(),
      await hangingOrigin(),
      await receiver(),
      await receiver(() => 410),
    ];
    const owed = await Promise.all(range(300, () => service.submit([site.url], `?resultsUrl=${stuck.url}`)));
    await until('all have run', async () => (await service.get('/v1/stats')).succeeded === 300);
    const others = await Promise.all(
      [hook, gone].map(({ url }) => service.submit([site.url], `?resultsUrl=${url}`)),
    );
    for (const { id } of others)
      await until('it is removed', async () => (await service.call(`/v1/batches/${id}`)).status === 404);
    expect([hook.taken.length, gone.requests.length, stuck.requests.length < 32]).toEqual([1, 1, true]);
    expect((await service.status(owed[0].id)).push).toMatchObject({ state: 'pending', delivered: 0 });
  });
});

test('a short secret is warned of', async () => {
  const warned = async (callbacks) => (await yard({ callbacks })).logs.join().includes('24 bytes');
  expect([await warned({ secret: 'whsec_c2hvcnQ=' }), await warned({ secret })]).toEqual([true, false]);
});

test("large results for a receiver that hangs leave room for another's", async () => {
  const site = await origin(({ url }, response) => response.end('a'.repeat(url.slice(1))));
  const [service, stuck, hook] = [
    await yard({ callbacks: { secret } }),
    await hangingOrigin(),
    await receiver(),
  ];
  const push = (bytes, { url }) => service.submit([`${site.url}/${bytes}`], `?resultsUrl=${url}`);
  for (const { id } of await Promise.all(range(4, () => push(8_300_000, stuck))))
    await service.untilStatus(id, ({ state }) => state === 'done');
  await until('two hang', () => stuck.requests.length > 1);
  await service.untilStatus((await push(400_000, hook)).id, ({ push }) => push.state === 'delivered');
  expect([hook.taken.length, stuck.requests.length]).toEqual([1, 2]);
});
