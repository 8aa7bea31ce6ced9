// What one would write by hand in place of POST /v1/fetch.
import { createServer, type RequestListener } from 'node:http';
import { request } from 'undici';
import { listen } from '../../scripts/lib/listen.js';

async function fetchOne(url: string): Promise<object> {
  const { statusCode, headers, body } = await request(url);
  return { url, status: statusCode, headers, body: await body.text() };
}

const onHttp: RequestListener = (incoming, response) => {
  const chunks: Buffer[] = [];
  incoming.on('data', (chunk) => chunks.push(chunk));
  incoming.on('end', async () => {
    const result = await fetchOne(JSON.parse(Buffer.concat(chunks).toString()).url);
    response.setHeader('content-type', 'application/json').end(JSON.stringify(result));
  });
};

console.log((await listen(createServer(onHttp))).url);
