import { expect, onTestFinished, test, vi } from 'vitest';
import { Refusal } from '../../src/job/errors.js';
import { PostgresStore } from '../../src/store/postgres/postgres-store.js';
import { SqliteStore } from '../../src/store/sqlite/sqlite-store.js';
import { hangingOrigin } from '../support/origins.js';
import { range } from '../support/range.js';
import { newStore, until, yard } from '../support/yard.js';

test.each([
  ['sqlite', SqliteStore],
  ['postgres', PostgresStore],
])(
  'a batch that %s published without the answer arriving is kept for its idempotency key',
  async (kind, { prototype }) => {
    const site = await hangingOrigin();
    const service = await yard({ store: await newStore(kind) });
    onTestFinished(() => vi.restoreAllMocks());
    const { publish } = prototype;
    const purge = vi.spyOn(prototype, 'purge');
    let publishedId = '';
    vi.spyOn(prototype, 'publish').mockImplementationOnce(async function (publication) {
      publishedId = (await publish.call(this, publication)).id;
      purge.mockClear();
      throw new Refusal('store_unavailable', 'The answer was lost.');
    });
    // Long enough to be staged first.
    const body = range(200, (n) => `${site.url}/${n}/${'x'.repeat(4000)}`).join('\n');
    const headers = { 'idempotency-key': 'k' };

    expect((await service.call('/v1/batches', { body, headers })).status).toBe(503);
    await until('the janitor has been round', () => purge.mock.calls.length > 0);
    expect((await service.submit(body, '', headers)).id).toBe(publishedId);
  },
);
