import { describe, expect, test } from 'vitest';
import { range } from '../support/range.js';
import { HANG, REFUSED } from '../support/rig.js';
import { storedRig } from '../support/stored-rig.js';
import { STORES } from '../support/yard.js';

const defaults = { method: 'POST', retries: 12, retryOn: [429, 500], backoffMs: 2000, maxBackoffMs: 2000 };

describe.each(STORES)('a restart, on %s', (kind) => {
  async function restartAfter(before, jobs = 1) {
    let script = before;
    const yard = await storedRig({}, (request) => script(request), { kind });
    const batch = await yard.post(
      range(jobs, (n) => `http://hook.test/${n}`),
      { defaults },
    );
    await yard.clock.advance(jobs === 1 ? 500 : 8000);
    await yard.restart();
    script = () => ({});
    await yard.clock.advance(20_000);
    return batch.results.map(({ code }) => code ?? 'ok');
  }

  test.each([
    ['waits to retry a status that retryOn names', { status: 500 }],
    ['was told to wait', { status: 429, headers: { 'retry-after': '2' } }],
    ['was refused a connection', REFUSED],
    ['is still connecting', { ...HANG, unsent: true }],
  ])('spares a POST that %s', async (_, answer) => {
    expect(await restartAfter(() => answer)).toEqual(['ok']);
  });

  test.each([
    ['after its backoff', { after: 1000, status: 500 }],
    ['at once', { after: 1000, failure: { fault: 'unprocessed' } }],
  ])('spares a POST that would be sent again during the shutdown, %s', async (_, first) => {
    const yard = await storedRig({}, ({ at }) => (at === 0 ? first : at < 8000 ? HANG : {}), { kind });
    const batch = await yard.post(['http://hook.test/'], { defaults });
    await yard.clock.advance(500);
    yard.drain();
    await yard.clock.advance(8000);
    await yard.restart();
    await yard.clock.advance(1000);
    expect([batch.results.map(({ code }) => code ?? 'ok'), yard.requests.length]).toEqual([['ok'], 2]);
  });

  test('spares the POSTs that wait for a host that is down', async () => {
    expect(await restartAfter(() => REFUSED, 40)).toEqual(Array(40).fill('ok'));
  });

  test.each([
    ['is in flight again', (n) => (n === 0 ? { failure: { fault: 'unprocessed' } } : HANG)],
    [
      'was redirected, and is refused there',
      (n) => (n === 0 ? { status: 303, headers: { location: '/b' } } : { ...HANG, unsent: true }),
    ],
  ])('interrupts a POST that %s', async (_, answerTo) => {
    let requests = 0;
    expect(await restartAfter(() => answerTo(requests++))).toEqual(['interrupted']);
  });
});
