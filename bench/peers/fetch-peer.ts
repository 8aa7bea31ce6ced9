// What one would write by hand in place of POST /v1/fetch, on Express or on node:http.
import { createServer, type RequestListener } from 'node:http';
import express from 'express';
import { request } from 'undici';
import { listen } from '../../scripts/lib/listen.js';

async function fetchOne(url: string): Promise<object> {
  const { statusCode, headers, body } = await request(url);
  return { url, status: statusCode, headers, body: await body.text() };
}

const onExpress = express().post('/v1/fetch', express.json(), async (incoming, response) => {
  response.json(await fetchOne(incoming.body.url));
});

const onHttp: RequestListener = (incoming, response) => {
  const chunks: Buffer[] = [];
  incoming.on('data', (chunk) => chunks.push(chunk));
  incoming.on('end', async () => {
    const result = await fetchOne(JSON.parse(Buffer.concat(chunks).toString()).url);
    response.setHeader('content-type', 'application/json').end(JSON.stringify(result));
  });
};

console.log((await listen(createServer(process.argv[2] === 'express' ? onExpress : onHttp))).url);
