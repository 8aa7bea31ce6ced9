// Crawlee at Fetchyard's default limits, with its queue in memory.
import dns from 'node:dns';
import { readFileSync } from 'node:fs';
import { Configuration, HttpCrawler, log } from '@crawlee/http';

// Every name in the list leads to this machine.
const { lookup } = dns;
dns.lookup = ((_name: string, ...rest: unknown[]) =>
  Reflect.apply(lookup, dns, ['127.0.0.1', ...rest])) as typeof lookup;
log.setLevel(log.LEVELS.OFF);

const startedAt = performance.now();
const crawler = new HttpCrawler(
  {
    minConcurrency: 256,
    maxConcurrency: 256,
    sameDomainDelaySecs: 0.1,
    navigationTimeoutSecs: 30,
    maxRequestRetries: 2,
    useSessionPool: false,
    persistCookiesPerSession: false,
    additionalMimeTypes: ['text/plain'],
    requestHandler: ({ request, body }) =>
      console.log((performance.now() - startedAt) / 1000, request.url, String(body)),
  },
  new Configuration({ persistStorage: false }),
);
await crawler.run(readFileSync(process.argv[2] as string, 'utf8').split('\n'));
