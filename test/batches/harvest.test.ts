import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { origin } from '../support/origins.js';
import { range } from '../support/range.js';
import { newStore, yardProcess } from '../support/yard.js';

const [REPOS, RUNS_A_REPO, PAGE] = [50, 50, 20];

function answer({ url, headers }, response) {
  if (headers.authorization !== 'Bearer TOKEN') return response.writeHead(401).end();
  const { pathname, searchParams } = new URL(url, 'http://api');
  const [, kind, name] = pathname.split('/');
  const from = Number(searchParams.get('from'));
  const pageOf = (count) => [
    range(count).slice(from, from + PAGE),
    from + PAGE < count && `?from=${from + PAGE}`,
  ];
  if (kind === 'orgs') {
    const [repos, next] = pageOf(REPOS);
    if (next) response.setHeader('link', `<${next}>; rel="next"`);
    response.end(JSON.stringify(repos.map((repo) => ({ name: `r${repo}` }))));
  } else if (kind === 'repos') {
    const [numbers, next] = pageOf(RUNS_A_REPO);
    const runs = numbers.map((run) => ({
      id: `${name}-${run}`,
      links: { reviews: `/runs/${name}-${run}/reviews` },
    }));
    response.end(JSON.stringify({ runs, next: next || null }));
  } else response.end(pathname);
}

test('the recipe in the docs gets each of 5,000 leaves once, though it is killed midway', async () => {
  const kill = { after: 2000, now: () => {} };
  const api = await origin((request, response) => {
    if (api.requests.length === kill.after) kill.now();
    answer(request, response);
  });
  const [, recipe] = /```json\n(.*?)```/s.exec(readFileSync('docs/chains.md', 'utf8'));
  const config = { store: await newStore() };
  const first = await yardProcess(config);
  kill.now = () => first.stop('SIGKILL');
  const { id } = await first.submit(recipe.replace('https://api.example.com', api.url));
  expect(await first.exited).toBe('SIGKILL');

  const results = await (await yardProcess(config)).results(id);
  const runs = range(REPOS).flatMap((repo) => range(RUNS_A_REPO, (run) => `r${repo}-${run}`));
  const expected = runs.flatMap((run) =>
    ['log', 'reviews'].map((leaf) => `${leaf} ${run} /runs/${run}/${leaf}`),
  );
  const leaves = results.filter(({ ref }) => ref).map(({ ref, body }) => `${ref} ${body}`);
  expect(leaves.sort()).toEqual(expected.sort());
  expect(results.filter(({ ok }) => ok)).toHaveLength(5000 + 3 * REPOS + 3);
});
