import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { FETCHYARD } from '../../scripts/lib/processes.js';
import * as client from '../../src/client/public.js';
import { loadConfig } from '../../src/config/load-config.js';
import { frozenJson, frozenPath, RELEASES } from '../support/frozen.js';
import { yard } from '../support/yard.js';

const PROSE = new Set(['description', 'summary', 'version']);

/** Whether `now` still says all that `then` did. It may say more: new members, values and alternatives. */
function covers(now, then) {
  return missing(now, then).length === 0;
}

function missing(now, then, path = '') {
  if (Object(then) !== then) return now === then ? [] : [path];
  if (now?.anyOf && !then.anyOf) return now.anyOf.some((branch) => covers(branch, then)) ? [] : [path];
  if (Array.isArray(then))
    return then.flatMap((item, at) => (now?.some?.((other) => covers(other, item)) ? [] : `${path}/${at}`));
  return Object.entries(then).flatMap(([key, value]) => {
    if (PROSE.has(key) || (key === 'maximum' && now?.maximum >= value)) return [];
    return missing(now?.[key], value, `${path}/${key}`);
  });
}

test('the comparison sees what was taken away, and not what was added', () => {
  const then = { a: { enum: ['x', 'y'] }, b: { maximum: 5 } };
  expect(missing({ a: { enum: ['z', 'y', 'x'] }, b: { maximum: 6 }, c: 1 }, then)).toEqual([]);
  expect(missing({ a: { enum: ['x'] }, b: { maximum: 4 } }, then)).toEqual(['/a/enum/1', '/b/maximum']);
});

describe.each(RELEASES)('a program written for %s', (release) => {
  const frozen = frozenJson(release, 'surface');

  test('finds its routes, fields, metrics and CSV columns', async () => {
    const api = await yard();
    expect(missing(await api.get('/openapi.json'), frozen.openApi)).toEqual([]);
    const csv = await api.call('/v1/batches?stream=true&format=csv', { body: `${api.url}/healthz` });
    expect((await csv.text()).split('\r')[0]).toBe(frozen.csvColumns);
    const series = (await (await api.call('/metrics')).text()).match(/^fetchyard_\S+/gm);
    expect(missing(series, frozen.series)).toEqual([]);
  });

  test.each(Object.keys(frozen.flags))('finds the flags of %s', (command) => {
    const help = execFileSync(process.execPath, [FETCHYARD, command, '--help'], { encoding: 'utf8' });
    expect(help.match(/--[\w-]+/g)).toEqual(expect.arrayContaining(frozen.flags[command]));
  });

  test('has its settings read as it wrote them', () => {
    const config = frozenPath(release, 'settings.yaml');
    expect(loadConfig({ config }, {})).toMatchObject(parse(readFileSync(config, 'utf8')));
  });

  test('finds its exports', () => {
    expect(Object.keys(client)).toEqual(expect.arrayContaining(frozen.exports));
    expect(Object.getOwnPropertyNames(client.Fetchyard.prototype)).toEqual(
      expect.arrayContaining(frozen.methods),
    );
  });
});
