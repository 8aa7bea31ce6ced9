import { spawnSync } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { freePort } from '../../scripts/lib/listen.js';
import { Child } from '../../scripts/lib/processes.js';
import { hangingOrigin, origin } from '../support/origins.js';
import { apiOf, folder, newStore, until, urlsOn, yardProcess } from '../support/yard.js';

const KEY = 'scrape-key';
const { panels } = JSON.parse(readFileSync('config/grafana/dashboards/fetchyard.json', 'utf8'));
const queriesOf = ({ targets }) =>
  targets.map(({ expr }) => expr.replaceAll('$job', 'fetchyard').replaceAll('$__rate_interval', '1m'));

function promtool(args, input) {
  const { status, stdout, stderr } = spawnSync('promtool', args, { input, encoding: 'utf8' });
  return { status, output: stdout + stderr };
}

/** Runs the shipped scrape file, with only its targets, its key and its pace changed. */
async function prometheusFor(nodes) {
  const [home, port] = [folder(), await freePort()];
  cpSync('config/prometheus', home, { recursive: true });
  const [file, keyFile] = [join(home, 'prometheus.yml'), join(home, 'key')];
  const config = parse(readFileSync(file, 'utf8'));
  config.global.scrape_interval = '500ms';
  config.scrape_configs[0].static_configs[0].targets = nodes.map(({ url }) => new URL(url).host);
  config.scrape_configs[0].authorization.credentials_file = keyFile;
  writeFileSync(keyFile, KEY);
  writeFileSync(file, stringify(config));
  const flags = [
    `--config.file=${file}`,
    `--storage.tsdb.path=${home}/db`,
    `--web.listen-address=127.0.0.1:${port}`,
  ];
  const child = new Child(['prometheus', ...flags]);
  onTestFinished(() => child.stop('SIGKILL'));
  await child.until('Prometheus is ready', () => child.stderr.includes('ready to receive'));
  const { get } = apiOf(`http://127.0.0.1:${port}/api/v1`);
  const valuesOf = async (query) =>
    (await get(`/query?${new URLSearchParams({ query })}`)).data.result.map(({ value }) => Number(value[1]));
  return { get, valuesOf };
}

test('the alert rules pass their unit tests', () => {
  const run = promtool(['test', 'rules', 'config/prometheus/alerts.test.yml']);
  expect(run).toEqual({ status: 0, output: expect.stringContaining('SUCCESS') });
});

test.each([
  ['sqlite', 1],
  ['postgres', 2],
])(
  'on %s with %i node(s), every dashboard query has data and the totals add up',
  async (kind, count) => {
    const [site, held, store] = [await origin(), await hangingOrigin(), await newStore(kind)];
    const limits = { hosts: { default: { rate: 200, burst: 5 }, [held.host]: { concurrency: 3 } } };
    const nodes = [];
    while (nodes.length < count) {
      const node = await yardProcess({ store, limits, server: { apiKeys: [KEY] } });
      nodes.push({ url: node.url, ...apiOf(node.url, KEY) });
    }
    const [first] = nodes;
    const { get, valuesOf } = await prometheusFor(nodes);
    await until('all are scraped', async () => (await valuesOf('sum(up)'))[0] === count);

    await first.run([...urlsOn(site, 200), 'not a url']);
    await first.problem('/v1/fetch', { body: {} });
    await first.submit(urlsOn(held, 50), '?timeoutMs=600000');
    async function emptyQueries() {
      const queries = panels.flatMap(queriesOf);
      const answers = await Promise.all(queries.map(valuesOf));
      // A route's histogram has a rate only once it has moved between two scrapes.
      await first.get('/v1/pools');
      return queries.filter((_, at) => !answers[at].some(Number.isFinite));
    }
    await expect.poll(emptyQueries, { timeout: 15_000, interval: 250 }).toEqual([]);

    const shown = (title) => valuesOf(queriesOf(panels.find((panel) => panel.title === title))[0]);
    const totals = async () => (await Promise.all(['Nodes', 'Ready', 'Running', 'Queued'].map(shown))).flat();
    await expect.poll(totals, { timeout: 10_000 }).toEqual([count, count, 3, 47]);
    expect((await get('/rules')).data.groups[0].rules.map(({ name }) => name)).toContain('FetchyardDown');

    // Node's own metrics keep the names that prom-client gives them, some of which promtool dislikes.
    const own = (await (await first.call('/metrics')).text()).match(/^(?:# \w+ )?fetchyard_.*\n/gm).join('');
    expect(promtool(['check', 'metrics'], own)).toEqual({ status: 0, output: '' });
    const alerts = readFileSync('config/prometheus/alerts.yml', 'utf8');
    for (const name of alerts.match(/fetchyard_\w+/g)) expect(own).toContain(`# TYPE ${name} `);
  },
  80_000,
);
