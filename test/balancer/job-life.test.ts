import { describe, expect, test } from 'vitest';
import { chance } from '../../scripts/lib/random.js';
import { HANG, REFUSED, RESET, rig, succeeded } from '../support/rig.js';

const SITES = {
  fast: { after: 10 },
  slow: { after: 500 },
  broken: { status: 500 },
  gone: { status: 404 },
  closed: REFUSED,
  reset: RESET,
  hang: HANG,
};
const url = (site) => `http://${site}.test/`;

async function run(input, config = {}) {
  const yard = rig(config, ({ host }) => SITES[host.split('.')[0]]);
  const job = yard.submit(input);
  await yard.clock.advance(1e6);
  yard.expectAtRest();
  expect(job.replies).toBe(1);
  return { ...job, requests: yard.requests, outcomes: job.race?.map(({ outcome }) => outcome) };
}

describe('racing', () => {
  test('the first ok response wins, a fast failure does not, and losers are aborted at once', async () => {
    const job = await run({ urls: ['slow', 'broken', 'fast'].map(url) });
    expect(job).toMatchObject({
      url: url('fast'),
      endedAt: 10,
      attempts: 3,
      outcomes: ['aborted', 'http_status', 'won'],
    });
    expect(job.requests[0].abortedAt).toBe(10);
  });

  test('when all fail, each has its reason, and only the hopeful are retried', async () => {
    const job = await run({ urls: [url('gone'), url('closed'), 'ftp://x.test/'], retries: 1 });
    expect(job).toMatchObject({
      url: url('gone'),
      attempts: 3,
      outcomes: ['http_status', 'connect', 'invalid_url'],
    });
    expect([job.error.code, job.response.status]).toEqual(['race_failed', 404]);
    expect(job.error.message).toMatch(/404.*Refused.*Only http/);
  });

  test('hedgeAfterMs starts the next after that long, or as soon as one fails', async () => {
    const job = await run({ urls: ['slow', 'broken', 'fast', 'hang'].map(url), hedgeAfterMs: 100 });
    expect(job.requests.map(({ at }) => at)).toEqual([0, 100, 101]);
    expect(job.outcomes).toEqual(['aborted', 'http_status', 'won', 'skipped']);
  });

  test('an unusable first candidate starts the second, and not the third too', async () => {
    const job = await run({ urls: ['nope', url('fast'), url('slow')], hedgeAfterMs: 100 });
    expect(job.outcomes).toEqual(['invalid_url', 'won', 'skipped']);
  });
});

describe('hedging one URL', () => {
  test('sends one duplicate, and takes whichever answers first', async () => {
    const yard = rig({}, ({ at }) => (at === 0 ? HANG : { after: 70 }));
    const job = yard.submit({ url: url('a'), hedgeAfterMs: 50 });
    await yard.clock.advance(1000);
    expect(job).toMatchObject({ error: undefined, attempts: 2, endedAt: 120, race: undefined });
    yard.expectAtRest();
  });

  test.each([
    ['a quick answer', { url: url('fast') }],
    ['a POST', { url: url('slow'), method: 'POST' }],
  ])('sends none for %s', async (_, job) => {
    expect((await run({ ...job, hedgeAfterMs: 50 })).attempts).toBe(1);
  });

  test('auto cuts a 2% tail tenfold for at most 5% more requests', async () => {
    let count = 0;
    const yard = rig({ limits: { hosts: { default: { rate: 0, concurrency: 32 } } } }, () => ({
      after: chance('tail', ++count) < 0.02 ? 1000 : 10 + 3 * chance('noise', count),
    }));
    const jobs = yard.submitMany(5000, () => ({ url: url('a'), hedgeAfterMs: 'auto' }));
    await yard.clock.advance(1e6);
    expect(jobs.map(({ durationMs }) => durationMs).sort((a, b) => a - b)[4949]).toBeLessThan(100);
    expect(yard.requests.length).toBeLessThanOrEqual(5250);
    yard.expectAtRest();
  });
});

describe('time limits', () => {
  test('timeoutMs ends an attempt on time, and leaves out time in the queue', async () => {
    const yard = rig({ limits: { hosts: { default: { rate: 1, burst: 1 } } } }, () => HANG);
    const jobs = yard.submitMany(2, () => ({ url: url('a'), timeoutMs: 300, retries: 0 }));
    await yard.clock.advance(5000);
    expect(jobs.map(({ error, queuedMs, durationMs }) => [error.code, queuedMs, durationMs])).toEqual([
      ['timeout', 0, 300],
      ['timeout', 1000, 300],
    ]);
    expect(yard.requests.map(({ abortedAt }) => abortedAt)).toEqual([300, 1300]);
  });

  test('timeoutMs spans redirects', async () => {
    const yard = rig({}, () => ({ after: 40, status: 302, headers: { location: '/again' } }));
    const job = yard.submit({ url: url('a'), timeoutMs: 100, retries: 0 });
    await yard.clock.advance(5000);
    expect(job).toMatchObject({ error: { code: 'timeout' }, endedAt: 100, attempts: 1 });
  });

  test.each([
    ['running', url('hang'), {}],
    ['backing off', url('broken'), {}],
    ['waiting for a token', url('broken'), { limits: { hosts: { default: { rate: 0.01 } } } }],
  ])('deadlineMs ends a job that is %s', async (_, target, config) => {
    expect(await run({ url: target, deadlineMs: 777, retries: 9 }, config)).toMatchObject({
      error: { code: 'deadline' },
      endedAt: 777,
    });
  });
});

describe('retries', () => {
  test.each([408, 429, 500, 502, 503, 504, 400, 404, 501])('status %i', async (status) => {
    const yard = rig({}, () => ({ status }));
    const job = yard.submit(url('a'));
    await yard.clock.advance(1e6);
    expect(job).toMatchObject({ response: { status }, attempts: [400, 404, 501].includes(status) ? 1 : 3 });
  });

  test('backoff doubles, with jitter', async () => {
    const times = (await run({ url: url('broken'), retries: 4 })).requests.map(({ at }) => at);
    const shares = times.slice(1).map((time, n) => (time - times[n] - 1) / (200 * 2 ** n));
    expect(shares.every((share) => share >= 0.5 && share <= 1)).toBe(true);
    expect(new Set(shares).size).toBe(4);
  });

  test.each([
    ['reset', {}, 1],
    ['broken', {}, 1],
    ['hang', {}, 1],
    ['closed', {}, 3],
    ['reset', { idempotent: true }, 3],
  ])('a POST to a %s host with %o is tried %i time(s)', async (site, options, attempts) => {
    expect((await run({ url: url(site), method: 'POST', ...options })).attempts).toBe(attempts);
  });

  test('a job that backs off holds no slot', async () => {
    const yard = rig(
      { pools: { default: { workers: 1, depth: 1 } } },
      ({ host }) => SITES[host.split('.')[0]],
    );
    yard.submit(url('broken'));
    const other = yard.submit(url('fast'));
    await yard.clock.advance(11);
    expect(succeeded(other)).toBe(true);
  });
});
