// Each install compiles SQLite where no prebuilt binary can be had, which takes minutes.
import { existsSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { Child } from '../../scripts/lib/processes.js';
import { origin } from '../support/origins.js';
import { folder, linesOf } from '../support/yard.js';

async function run(command, cwd) {
  const child = new Child(command, { cwd });
  onTestFinished(() => child.stop('SIGKILL'));
  expect(await child.exited, child.stdout + child.stderr).toBe(0);
  return child.stdout;
}

/** Both give the last commit, and neither touches the build that other tests are running. */
const SOURCES = {
  'npm pack': async () => {
    const clone = folder();
    await run(['git', 'clone', '--quiet', '.', clone]);
    await run(['npm', 'ci', '--prefer-offline', '--ignore-scripts'], clone);
    return join(clone, (await run(['npm', 'pack', '--silent'], clone)).trim().split('\n').at(-1));
  },
  'a git URL': async () => `git+${pathToFileURL('.')}`,
};

test.each(Object.keys(SOURCES))(
  'installed from %s, the commands, dashboard and client work',
  async (source) => {
    const [home, site] = [folder(), await origin()];
    writeFileSync(join(home, 'package.json'), '{"type": "module"}');
    await run(
      ['npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', await SOURCES[source]()],
      home,
    );
    const bin = join(home, 'node_modules/.bin/fetchyard');

    writeFileSync(join(home, 'urls.txt'), `${site.url}/listed`);
    expect(linesOf(await run([bin, 'fetch', 'urls.txt', '--allow-private'], home))).toMatchObject([
      { body: '/listed' },
    ]);

    const server = new Child([bin, 'serve', '--port', '0', '--allow-private', '--threads', '1'], {
      cwd: home,
    });
    onTestFinished(() => server.stop('SIGKILL'));
    const url = await server.until('it listens', () => /listening on (\S+)/.exec(server.stdout)?.[1]);
    const assets = [...(await (await fetch(url)).text()).matchAll(/(?:src|href)="([^"]+\.\w+)"/g)];
    expect(assets.map(([, path]) => path)).toContain('main.js');
    for (const [, path] of assets)
      expect([path, (await fetch(`${url}/${path}`)).status]).toEqual([path, 200]);

    expect(existsSync(join(home, 'node_modules/fetchyard/docs/recipes.md'))).toBe(true);
    const program = `
    import { Fetchyard, type JobResult } from 'fetchyard';
    import { startFetchyard } from 'fetchyard/server';
    const result: JobResult = await new Fetchyard({ url: '${url}' }).fetch('${site.url}/typed');
    const own = await startFetchyard({ store: { data: 'own' }, egress: { allowPrivate: true } });
    const { extracted } = await own.fetch({ url: '${site.url}', extract: { text: 'body' } });
    await own.stop();
    console.log(result.body, extracted?.text);`;
    writeFileSync(join(home, 'program.ts'), program);
    await run([resolve('node_modules/.bin/tsc'), '--strict', '--module', 'nodenext', 'program.ts'], home);
    expect(await run([process.execPath, 'program.js'], home)).toBe('/typed /\n');
    expect(await server.stop()).toBe(0);
  },
  900_000,
);
