// What `fetch` says on standard error: a bar while it runs, if that is a terminal, and a summary.
import type { BatchStatus, HostSnapshot, JobResult, WaitReason } from '../job/index.js';
import { count, duration, size } from './format.js';

const BAR_CELLS = 24;
const RATE_WINDOW_MS = 5000;
const CLEAR_LINE = '\r\x1b[2K';
/** A limit set the pace if, at this share of the looks, the busiest host was waiting for it. */
const PACED_SHARE = 0.5;
/** These are news however briefly they held. */
const LEARNT = new Set<WaitReason>(['quota', 'slowed', 'overloaded', 'dns']);

export class Progress {
  readonly #stream: NodeJS.WriteStream;
  readonly #now: () => number;
  readonly #startedAt: number;
  readonly #samples: { at: number; done: number; bytes: number }[] = [];
  readonly #waits = new Map<WaitReason, { looks: number; host: HostSnapshot }>();
  #looks = 0;
  #fileBytes = 0;
  #unchanged = 0;
  #hasSitemaps = false;
  /** The statuses after which jobs were not sent again for want of consent. */
  readonly #unretried = new Set<number>();
  #isDrawn = false;

  constructor(stream: NodeJS.WriteStream, now: () => number) {
    this.#stream = stream;
    this.#now = now;
    this.#startedAt = now();
  }

  /** @param bytes Those received so far, if that is known better than from the files that have been noted. */
  update(
    { total, pending, failed, nextRunAt }: BatchStatus,
    busiest: HostSnapshot | undefined,
    bytes = this.#fileBytes,
  ): void {
    this.#looks++;
    if (busiest?.waitingFor) {
      this.#waits.set(busiest.waitingFor, {
        looks: (this.#waits.get(busiest.waitingFor)?.looks ?? 0) + 1,
        host: busiest,
      });
    }
    if (!this.#stream.isTTY) return;
    const latest = { at: this.#now(), done: total - pending, bytes };
    this.#samples.push(latest);
    while (latest.at - (this.#samples[0]?.at ?? latest.at) > RATE_WINDOW_MS) this.#samples.shift();
    const [earliest = latest] = this.#samples;
    const rate = ((latest.done - earliest.done) * 1000) / (latest.at - earliest.at || 1);
    const filled = Math.floor((BAR_CELLS * latest.done) / total);
    const parts = [
      `${'█'.repeat(filled)}${'░'.repeat(BAR_CELLS - filled)} ${count(latest.done)}/${count(total)}`,
      `${rate.toFixed(rate < 10 ? 1 : 0)}/s`,
      bytes > 0 &&
        `${size(bytes)} at ${size(((bytes - earliest.bytes) * 1000) / (latest.at - earliest.at || 1))}/s`,
      rate > 0 && `${duration(pending / rate)} left`,
      rate === 0 &&
        nextRunAt &&
        `next due in ${duration(Math.max(0, Date.parse(nextRunAt) - Date.now()) / 1000)}`,
      failed > 0 && `${count(failed)} failed`,
    ];
    this.#stream.write(
      CLEAR_LINE +
        parts
          .filter(Boolean)
          .join('  ')
          .slice(0, (this.#stream.columns || 80) - 1),
    );
    this.#isDrawn = true;
  }

  note({ url, status, error, file, body = '', bytes = 0 }: JobResult): void {
    this.#hasSitemaps ||=
      !error &&
      (/sitemap[^/]*\.xml(?:\.gz)?$/i.test(url) || /<(?:sitemapindex|urlset)\b/.test(body.slice(0, 500)));
    if (file !== undefined && status === 304) this.#unchanged++;
    else if (file !== undefined) this.#fileBytes += bytes;
    if (status && error?.message.includes('retryOn')) this.#unretried.add(status);
  }

  clear(): void {
    if (this.#isDrawn) this.#stream.write(CLEAR_LINE);
    this.#isDrawn = false;
  }

  summarise(
    { total, succeeded, failed, cancelled, errors = {}, statuses = {} }: BatchStatus,
    isRemote: boolean,
    hasExpanded = false,
  ): void {
    const seconds = (this.#now() - this.#startedAt) / 1000;
    const counts = [
      `${count(succeeded)} ok`,
      `${count(failed)} failed`,
      ...(cancelled > 0 ? [`${count(cancelled)} cancelled`] : []),
    ];
    const lines = [
      `${count(total)} ${total === 1 ? 'job' : 'jobs'} in ${duration(seconds)}: ${counts.join(', ')}.`,
    ];
    const byStatus = Object.entries(statuses)
      .filter(([status]) => Number(status) >= 400)
      .map(([status, jobs]) => `${count(jobs)} × ${status}`)
      .join(', ');
    for (const [code, jobs] of Object.entries(errors).sort((a, b) => b[1] - a[1])) {
      const hint =
        code === 'blocked_address'
          ? '  (--allow-private opens loopback and private addresses)'
          : code === 'http_status' && byStatus
            ? `  (${byStatus})`
            : '';
      lines.push(`  ${count(jobs).padStart(count(failed).length)}  ${code}${hint}`);
    }
    if (this.#fileBytes + this.#unchanged > 0)
      lines.push(`${size(this.#fileBytes)} of files fetched, and ${count(this.#unchanged)} unchanged.`);
    if (this.#hasSitemaps && !hasExpanded)
      lines.push('Some of these are sitemaps. To fetch the pages that they list, add --expand sitemap.');
    if (this.#unretried.size > 0) {
      const statuses = [...this.#unretried].sort().join(',');
      lines.push(
        `Some jobs were not sent again, since they are not idempotent. To allow that, set retryOn: --retry-on ${statuses}`,
      );
    }
    for (const [reason, { looks, host }] of this.#waits) {
      const advice =
        looks >= (LEARNT.has(reason) ? 1 : Math.max(2, this.#looks * PACED_SHARE)) &&
        paceAdvice(reason, host, isRemote);
      if (advice) lines.push(advice);
    }
    this.clear();
    this.#stream.write(`${lines.join('\n')}\n`);
  }
}

function paceAdvice(
  reason: WaitReason,
  { host, limit, quota, slowedTo, narrowedTo, limitName }: HostSnapshot,
  isRemote: boolean,
): string | undefined {
  const say = (what: string, flag: string, rule = 'default'): string => {
    const way =
      rule === 'default'
        ? `${flag} N${isRemote ? ' on the server' : ''}`
        : `the rule for ${rule} under limits.hosts`;
    return `Fetchyard's own limit ${what} set the pace. Raise it with ${way} (0 lifts it).`;
  };
  if (reason === 'host_rate')
    return say(`of ${limit.rate} requests a second to ${host}`, '--host-rate', limit.rule);
  if (reason === 'host_concurrency')
    return say(`of ${limit.concurrency} requests at a time to ${host}`, '--host-concurrency', limit.rule);
  const others: Partial<Record<WaitReason, string>> = {
    global_rate: say('on all requests', '--global-rate'),
    named_limit: `The named limit ${limitName} set the pace.`,
    quota: `The quota that ${host} announces set the pace.${quota ? ` It last reset at ${quota.resetsAt}.` : ''}`,
    slowed: `${host} answered 429, so it was slowed to ${slowedTo} requests a second.`,
    overloaded: `${host} was overloaded, so it was held to ${narrowedTo} requests at a time.`,
    retry_after: `${host} asked for pauses, which set the pace.`,
    host_down: `${host} was down, and its jobs waited for it.`,
    dns: 'The name server was failing or refusing, and jobs waited for it.',
  };
  return others[reason];
}
