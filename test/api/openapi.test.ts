import { Validator } from '@seriousme/openapi-schema-validator';
import Ajv from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import { expect, test } from 'vitest';
import { closedPortUrl, hangingOrigin, origin } from '../support/origins.js';
import { linesOf, until, yard } from '../support/yard.js';

test('the document is valid OpenAPI 3.1, and real calls to every route agree with it', async () => {
  const [site, held, service] = [await origin(), await hangingOrigin(), await yard()];
  const document = await service.get('/openapi.json');
  const validator = new Validator();
  expect([await validator.validate(structuredClone(document)), validator.version]).toEqual([
    { valid: true },
    '3.1',
  ]);

  const ajv = addFormats(new Ajv({ strict: false })).addSchema(document, 'api');
  const errorsOf = ({ schema }, value) =>
    ajv.validate({ $ref: `api${schema.$ref}` }, value) ? [] : ajv.errors;
  const unvisited = new Set(
    Object.entries(document.paths).flatMap(([path, methods]) =>
      Object.keys(methods).map((method) => `${method} ${path}`),
    ),
  );
  async function check(method, template, { id, query = '', body, status } = {}) {
    const operation = document.paths[template][method];
    const response = await service.call(template.replace(/\{\w+\}/, id).replace('{index}', '0') + query, {
      method: method.toUpperCase(),
      body,
    });
    const [type, text] = [response.headers.get('content-type')?.split(';')[0], await response.text()];
    unvisited.delete(`${method} ${template}`);
    expect(status ?? response.ok).toBe(status ? response.status : true);
    if (body)
      expect(errorsOf(operation.requestBody.content['application/json'], body).length === 0).toBe(
        response.ok,
      );
    const { content } = operation.responses[response.ok ? response.status : 'default'];
    expect(Object.keys(content ?? { undefined })).toContain(String(type));
    const values = type?.includes('json') ? linesOf(text) : [];
    for (const value of values) expect(errorsOf(content[type], value)).toEqual([]);
    return values[0];
  }

  const children = [{ each: '$[*]', url: '/{id}', children: [{ each: '$[*]', url: '{value}' }] }];
  const jobs = [site.url, { urls: [site.url, held.url], ref: 'r' }, { url: site.url, children }, 'nope'];
  await check('post', '/v1/fetch', { body: { url: site.url, hedgeAfterMs: 'auto' } });
  await check('post', '/v1/fetch', { body: { url: site.url, timeout: 1 }, status: 400 });
  for (const query of ['?stream=true', '?dryRun=true'])
    await check('post', '/v1/batches', { body: jobs, query });
  const { id } = await check('post', '/v1/batches', {
    body: { jobs: [...jobs, held.url], callbackUrl: await closedPortUrl() },
  });
  await until('a host is busy', async () => (await check('get', '/v1/hosts')).hosts.length);
  await service.untilStatus(id, (batch) => batch.pending === 1);
  for (const action of ['pause', 'resume', 'cancel', 'retry'])
    await check('post', `/v1/batches/{id}/${action}`, { id });
  await service.untilStatus(id, (batch) => batch.callback.lastError);
  for (const query of ['', '?format=csv']) await check('get', '/v1/batches/{id}/results', { id, query });
  for (const path of [
    '/v1/batches',
    '/v1/batches/{id}',
    '/v1/batches/{id}/results/{index}',
    '/v1/batches/{id}/results/{index}/body',
    '/v1/batches/{id}/hosts',
    '/v1/pools',
    '/v1/stats',
    '/metrics',
    '/healthz',
    '/readyz',
    '/openapi.json',
  ]) {
    await check('get', path, { id });
  }
  for (const path of ['/v1/limits/hosts/{pattern}', '/v1/limits/named/{name}']) {
    await check('put', path, { id: 'a.test', body: { rate: 5, periodMs: 60_000 } });
    await check('get', '/v1/limits');
    await check('delete', path, { id: 'a.test' });
  }
  await check('patch', '/v1/pools/{name}', { id: 'default', body: { workers: 2 } });
  await check('patch', '/v1/batches/{id}', { id, body: { name: 'n', priority: 'low' } });
  await check('delete', '/v1/batches/{id}', { id });
  await check('get', '/v1/batches/{id}', { id, status: 404 });
  expect([...unvisited]).toEqual([]);
});
