// Real servers on loopback, closed when the test ends.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import ipaddr from 'ipaddr.js';
import { inject, onTestFinished } from 'vitest';
import { createCertificate } from '../../scripts/lib/certificates.js';
import { freePort, listen } from '../../scripts/lib/listen.js';

async function serve(server, { port, address } = {}) {
  const listening = await listen(server, port, address);
  onTestFinished(listening.close);
  return listening;
}

export const echoPath = (request, response) =>
  response.setHeader('content-type', 'text/plain').end(request.url);

/** Keeps each request it gets, with its body and the time. */
export async function origin(handler = echoPath, { tls, ...where } = {}) {
  const requests = [];
  const listener = async (request, response) => {
    const seen = {
      method: request.method,
      url: request.url,
      headers: request.headers,
      at: performance.now(),
      body: '',
    };
    requests.push(Object.assign(seen, { from: request.socket.remoteAddress, response }));
    request.on('data', (chunk) => {
      seen.body += chunk;
    });
    request.on('end', () => handler(request, response, seen));
  };
  const listening = await serve(tls ? https.createServer(tls, listener) : http.createServer(listener), where);
  return { ...listening, requests, url: tls ? `https://${listening.host}` : listening.url };
}

export const hangingOrigin = () => origin(() => {});

/** Leaves requests unanswered, or those that `holds` picks, until `isHolding` is cleared. */
export async function holdingOrigin(holds = () => true) {
  const site = await origin(
    (request, response) => (site.isHolding && holds(request)) || echoPath(request, response),
  );
  return Object.assign(site, { isHolding: true });
}

export const trustedCertificate = (name, days) => createCertificate(inject('authority'), name, days);

/** Calls `answer(socket, count)` for each chunk that arrives, so that a test can send any bytes at all. */
export function rawOrigin(answer) {
  return serve(
    net.createServer((socket) => {
      let count = 0;
      socket.on('data', () => answer(socket, ++count));
    }),
  );
}

export function rawResponse(status, headers, body = '') {
  const lines = Object.entries({ 'content-length': Buffer.byteLength(body), ...headers }).filter(
    ([, value]) => value !== undefined,
  );
  const head = `HTTP/1.1 ${status} X\r\n${lines.map(([name, value]) => `${name}: ${value}\r\n`).join('')}\r\n`;
  return Buffer.concat([Buffer.from(head), Buffer.from(body)]);
}

export const closedPortUrl = async () => `http://127.0.0.1:${await freePort()}`;

/** A forward proxy for loopback targets, with absolute-form requests and CONNECT. */
export async function proxy({
  credentials,
  port,
  hangsUpOn,
  tunnelHead = () => 'HTTP/1.1 200 OK\r\n\r\n',
} = {}) {
  const seen = [];
  const admits = ({ method, url, headers }) => {
    seen.push(`${method} ${url}`);
    return !credentials || headers['proxy-authorization'] === `Basic ${btoa(credentials)}`;
  };
  const server = http.createServer((request, response) => {
    if (!admits(request)) return response.writeHead(407).end();
    if (hangsUpOn?.test(request.url)) return response.destroy();
    const { 'proxy-authorization': _, ...headers } = request.headers;
    const onward = http.request(request.url, {
      method: request.method,
      headers,
      hostname: '127.0.0.1',
      agent: false,
    });
    onward.on('response', (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers)));
    request.pipe(onward.on('error', () => response.writeHead(502).end()));
  });
  server.on('connect', (request, socket) => {
    if (!admits(request)) return socket.end('HTTP/1.1 407 No\r\n\r\n');
    const onward = net.connect(Number(request.url.split(':').at(-1)), '127.0.0.1', () => {
      socket.write(tunnelHead(seen.length));
      socket.pipe(onward).pipe(socket);
    });
    onward.on('error', () => socket.end('HTTP/1.1 502 No\r\n\r\n'));
    socket.on('close', () => onward.destroy());
  });
  return { ...(await serve(server, { port })), seen };
}

const RESPONSE_CODES = { none: 3, servfail: 2, refused: 5 };

/** `resolve(name, version)` gives, or promises, addresses of any version; undefined for no such name; 'servfail', 'refused' or 'hang'. */
export async function nameServer(resolve) {
  const socket = createSocket('udp4');
  const asked = [];
  let isOpen = true;
  socket.on('message', async (query, from) => {
    const labels = [];
    let at = 12;
    for (; query[at] > 0; at += query[at] + 1)
      labels.push(query.toString('latin1', at + 1, at + 1 + query[at]));
    const name = labels.join('.').toLowerCase();
    const version = query.readUInt16BE(at + 1) === 1 ? 4 : 6;
    if (version === 4) asked.push(name);
    const answer = (await resolve(name, version)) ?? 'none';
    if (answer === 'hang' || !isOpen) return;
    const records = (Array.isArray(answer) ? answer : [])
      .filter((address) => net.isIP(address) === version)
      .map((address) => ipaddr.parse(address).toByteArray())
      .map((bytes) =>
        Buffer.from([0xc0, 12, 0, query[at + 2], 0, 1, 0, 0, 0, 60, 0, bytes.length, ...bytes]),
      );
    const header = Buffer.alloc(12);
    header.set([query[0], query[1], 0x81, 0x80 + (RESPONSE_CODES[answer] ?? 0), 0, 1, 0, records.length]);
    socket.send(Buffer.concat([header, query.subarray(12, at + 5), ...records]), from.port, from.address);
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    isOpen = false;
    socket.close();
  });
  return { address: `127.0.0.1:${socket.address().port}`, asked };
}
