import { createServer } from 'node:http';
import { freePort, listen } from '../../scripts/lib/listen.js';
import { WEB_ANSWER_MS, type WebList } from '../../scripts/lib/web-list.js';

export interface WebOrigin {
  urls: string[];
  /** The URLs that can be fetched. The body of each is its path. */
  good: Set<string>;
}

/** Runs `work` against the list's sites. Names under `localhost` are distinct hosts that all lead here. */
export async function withWebOrigin<Result>(
  { pages, sites }: WebList,
  work: (origin: WebOrigin) => Promise<Result>,
): Promise<Result> {
  const server = createServer({ requestTimeout: 0 }, ({ url = '' }, response) => {
    const kind = sites[Number(url.split('/')[1])]?.kind;
    if (kind === 'hangs') return;
    if (kind === 'redirects' && !url.endsWith('/'))
      response.writeHead(301, { location: `${url}/`, 'content-length': 0 });
    else response.setHeader('content-type', 'text/plain');
    setTimeout(
      () => response.end(response.statusCode === 200 ? url.replace(/\/$/, '') : undefined),
      WEB_ANSWER_MS,
    );
  });
  const [{ port, close }, closedPort] = [await listen(server), await freePort()];
  const urls = pages.map(
    ({ site, path }) =>
      `http://s${site}.localhost:${sites[site]?.kind === 'refuses' ? closedPort : port}${path}`,
  );
  const good = new Set(
    urls.filter((_, at) => /good|redirects/.test(sites[pages[at]?.site ?? 0]?.kind ?? '')),
  );
  return work({ urls, good }).finally(close);
}
