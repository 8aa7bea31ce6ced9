import type { RequestListener } from 'node:http';
import { gzipSync } from 'node:zlib';

/** Large enough to be stored as it arrived, compressed. */
const PAGE = gzipSync('<p>Žluťoučký "kůň"</p>\n'.repeat(2000));

/** The sites that frozen stores name. It is reached as a proxy, so that no stored URL holds a port. */
export function frozenOrigin(isHolding: boolean): RequestListener {
  return ({ url = '' }, response) => {
    const { pathname } = new URL(url);
    if (isHolding && pathname.startsWith('/held')) return;
    response.setHeader('content-type', 'text/plain; charset=utf-8');
    if (pathname === '/gone') response.writeHead(404).end();
    else if (pathname === '/page') response.setHeader('content-encoding', 'gzip').end(PAGE);
    else response.end(pathname === '/list' ? '["ok", "held"]' : pathname);
  };
}
