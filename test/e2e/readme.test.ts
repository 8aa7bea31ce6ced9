import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { Child } from '../../scripts/lib/processes.js';
import { origin } from '../support/origins.js';
import { folder, linesOf, yard } from '../support/yard.js';

test("the README's examples do what it says", async () => {
  const [site, service, cwd] = [await origin(), await yard(), folder()];
  mkdirSync(join(cwd, 'node_modules/.bin'), { recursive: true });
  symlinkSync(resolve('.'), join(cwd, 'node_modules/fetchyard'));
  symlinkSync(resolve('dist/cli/main.js'), join(cwd, 'node_modules/.bin/fetchyard'));
  const [, , usage] = readFileSync('README.md', 'utf8')
    .replaceAll('https://example.com', site.url)
    .replaceAll('localhost:8080', new URL(service.url).host)
    .split(/^## /m);
  const outputs = [];
  for (const [, language, code] of usage.matchAll(/```(\w+)\n(.*?)```/gs)) {
    if (language === 'json') {
      outputs.push(code);
      continue;
    }
    const runner = language === 'sh' ? ['bash', '-euc'] : [process.execPath, '--input-type=module', '-e'];
    const child = new Child([...runner, code], {
      cwd,
      env: { FETCHYARD_ALLOW_PRIVATE: 'true', npm_config_offline: 'true' },
    });
    expect(await child.exited, child.stderr).toBe(0);
    outputs.push(child.stdout);
  }

  const [streamed, sample, csv, race, piped, logged, ...untested] = outputs;
  for (const output of [streamed, piped])
    expect(
      linesOf(output)
        .map(({ body }) => body)
        .sort(),
    ).toEqual(['/a', '/b']);
  expect(Object.keys(linesOf(streamed)[0])).toEqual(Object.keys(JSON.parse(sample)));
  expect(csv.split('\r\n').slice(1, -1)).toEqual(
    ['a', 'b'].map((path) => expect.stringContaining(`/${path}",,true,200`)),
  );
  expect(
    JSON.parse(race)
      .race.map(({ outcome }) => outcome)
      .sort(),
  ).toEqual(['aborted', 'won']);
  expect(logged.trim().split('\n').sort()).toEqual([`${site.url}/a 200`, `${site.url}/b 200`]);
  expect(untested).toEqual([]);
});
