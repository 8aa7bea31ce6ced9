import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { holdingOrigin, origin } from '../support/origins.js';
import { until, urlsOn, yard } from '../support/yard.js';

test('bodies of every size cross from the threads whole', async () => {
  const bodies = [0, 1, 1000, 5000, 70_000, 900_000].map((size) => randomBytes(size));
  const site = await origin(({ url }, response) => response.end(bodies[Number(url.slice(1)) % 6]));
  const results = await (await yard({ threads: 2 })).run(urlsOn(site, 60), '&response=base64');
  expect(results.map(({ body }, n) => bodies[n % 6].equals(Buffer.from(body, 'base64')))).toEqual(
    Array(60).fill(true),
  );
});

test('a thread that dies is replaced and its jobs go on, but a POST is not sent again', async () => {
  const site = await holdingOrigin();
  const service = await yard({ threads: 1 });
  const running = service.run(
    [...urlsOn(site, 5), { url: `${site.url}/post`, method: 'POST' }],
    '&retries=0',
  );
  await until('all are in flight', () => site.requests.length === 6);
  site.isHolding = false;
  await service.transports[0].thread.terminate();
  expect((await running).map(({ body, error }) => body ?? error.code)).toEqual([
    '/0',
    '/1',
    '/2',
    '/3',
    '/4',
    'interrupted',
  ]);
  expect(site.requests.filter(({ method }) => method === 'POST')).toHaveLength(1);
  expect(service.logs.splice(0).join('')).toContain('thread exited');
});
