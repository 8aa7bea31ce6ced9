import { createHash, randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { origin } from './origins.js';

export const sha256Of = (bytes) => createHash('sha256').update(bytes).digest('hex');

export const filesIn = (path) =>
  readdirSync(path, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => `${parentPath}/${name}`.slice(path.length + 1))
    .sort();

/** Serves `content` at every path, with ETag and Range. After `cutAfter` bytes of a response it hangs up, or with `hangs` falls silent. */
export async function fileOrigin(size, habits = {}) {
  const self = { content: randomBytes(size), cutAfter: Infinity, ...habits };
  const server = await origin(({ headers }, response) => {
    const { content, cutAfter, hangs, ignoresRange } = self;
    const etag = `"${sha256Of(content).slice(0, 9)}"`;
    if (headers['if-none-match'] === etag) return response.writeHead(304).end();
    const start = headers['if-range'] === etag && !ignoresRange ? Number(/\d+/.exec(headers.range)) : 0;
    const range = start > 0 && { 'content-range': `bytes ${start}-${content.length - 1}/${content.length}` };
    response.writeHead(range ? 206 : 200, {
      etag,
      'content-type': 'image/png',
      'content-length': content.length - start,
      ...range,
      ...self.headers,
    });
    if (start + cutAfter >= content.length) response.end(content.subarray(start));
    else response.write(content.subarray(start, start + cutAfter), () => hangs || response.socket.end());
  });
  return Object.assign(self, server);
}
