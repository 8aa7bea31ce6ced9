// One candidate URL on its way through the gates, a worker and any redirects, under one timeout.

import { Place } from '../../base/index.js';
import type { Address, JobError, OriginResponse, Settings } from '../../job/index.js';
import { isRedirect } from '../../workers/index.js';
import type { RequestKind } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Patience, Setback } from '../hosts/host-health.js';
import { isOverload, learn, NO_SIGNAL, readSignal } from '../hosts/learning.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Group, Ticket } from '../scheduling/flow.js';
import type { Permit } from '../scheduling/permit.js';
import type { FileDestination, RunContext } from './context.js';
import { type Diagnosis, diagnose, judgeWorker } from './diagnosis.js';
import type { Inquiry } from './errands.js';
import { Flight, type FlightResult } from './flight.js';
import { exchangeRequest, firstHop, type Hop, nextHop } from './hop.js';
import { type Request, resendOf } from './resend.js';

/** From this many jobs on, a failing host has a backlog worth sparing. */
const BACKLOG = 20;
const MAX_FETCHED_ISSUERS = 4;
const AFTER_REDIRECT =
  ' It was not sent again, since the URL that redirected it may have acted on it. Use finalUrl, or set idempotent.';

export interface AttemptEnd {
  /** None for an ok response. */
  error?: JobError;
  response?: OriginResponse;
  retryable?: boolean;
  /** A retry that came sooner would be in vain. */
  waitMs?: number | undefined;
  /** Why a retry should cost nothing: the host is down, or is serving others and told this job to wait. */
  excuse?: 'outage' | 'told-to-wait';
}

export interface AttemptOwner extends Patience {
  readonly pool: WorkerPool;
  readonly group: Group;
  readonly backlog: Ticket['backlog'];
  readonly destination: FileDestination | undefined;
  readonly isWithdrawn: boolean;
  slotOf(attempt: Attempt): number;
  /** Returns what the submission's `beforeRequest` does. */
  onRequestStart(attempt: Attempt, kind: RequestKind, now: number): Promise<boolean> | undefined;
  onRequestEnd(attempt: Attempt, wasHeldBack?: boolean): void;
  onAttemptEnd(attempt: Attempt, end: AttemptEnd): void;
}

type State =
  | { phase: 'unbegun'; request?: undefined }
  | { phase: 'queued'; request: Request; isUnderWay: boolean }
  | { phase: 'running'; request: Request; flight: Flight }
  /** It waits for an errand. */
  | { phase: 'consulting'; request: Request; inquiry: Inquiry<unknown> }
  | { phase: 'ended'; request?: Request; end: AttemptEnd }
  | { phase: 'disposed'; request?: undefined };

export class Attempt implements Ticket {
  readonly place: Place<Ticket> = new Place<Ticket>(this);
  readonly size = 1;
  readonly address: Address;
  /** The last that it went through. None until it has started. */
  worker: Worker | undefined;
  /** The last that it failed with, through any later try. */
  lastFailure: AttemptEnd | undefined;
  readonly #owner: AttemptOwner;
  readonly #context: RunContext;
  #state: State = { phase: 'unbegun' };
  #mayHaveBeenSent = false;
  /** The most of its file that has been on the disk. */
  #keptBytes = 0;
  #history: { kind: Setback['history']; hostSuccesses: number } | undefined;

  constructor(address: Address, owner: AttemptOwner, context: RunContext) {
    this.address = address;
    this.#owner = owner;
    this.#context = context;
  }

  get phase(): State['phase'] {
    return this.#state.phase;
  }

  get isActive(): boolean {
    return this.phase === 'queued' || this.phase === 'running' || this.phase === 'consulting';
  }

  /** Whether it can be begun again without harm. */
  get isRepeatable(): boolean {
    return this.settings.idempotent || !this.#mayHaveBeenSent;
  }

  get end(): AttemptEnd | undefined {
    return this.#state.phase === 'ended' ? this.#state.end : undefined;
  }

  get host(): Host | undefined {
    return this.#state.request?.host;
  }

  get hop(): Hop | undefined {
    return this.#state.request?.hop;
  }

  get avoids(): Worker | undefined {
    return this.#state.request?.avoids;
  }

  get credential(): string {
    return this.hop?.credential ?? '';
  }

  get isUnderWay(): boolean {
    return this.#state.phase === 'queued' && this.#state.isUnderWay;
  }

  get acceptedAt(): number {
    return this.#owner.acceptedAt;
  }

  get settings(): Settings {
    return this.#owner.settings;
  }

  get backlog(): Ticket['backlog'] {
    return this.#owner.backlog;
  }

  /** Runs the attempt from its first URL. It can be begun again once it has ended. */
  begin(kind: RequestKind, atFront: boolean, avoids = this.worker): void {
    if (typeof this.address !== 'string') {
      this.refuse(this.address.error);
      return;
    }
    const hop = firstHop(this.address, this.settings);
    this.#approach(this.#requestFor(hop, this.#moveTo(hop), kind, avoids), atFront, kind === 'hedge');
  }

  /** Begins as though it had waited in its flow, and takes over the attachment that was made for it. */
  beginAtGate(host: Host): void {
    const request = this.#requestFor(
      firstHop(this.address as string, this.settings),
      host,
      'first',
      undefined,
    );
    this.#state = { phase: 'queued', request, isUnderWay: false };
  }

  /** Gives back everything. Nothing more is heard from the attempt. */
  dispose(): void {
    const state = this.#state;
    this.#state = { phase: 'disposed' };
    this.#context.scheduler.withdraw(this);
    if (state.phase === 'running') {
      state.flight.abort();
      this.#mayHaveBeenSent ||= state.flight.mayHaveBeenSent;
      this.#owner.onRequestEnd(this);
    }
    if (state.phase === 'consulting' && !this.#owner.isWithdrawn) state.inquiry.leave();
    if (state.request) this.#context.hosts.detach(state.request.host);
  }

  refuse(error: JobError): void {
    this.#finish({ error });
  }

  dispatch(permit: Permit): void {
    if (this.#state.phase !== 'queued')
      throw new Error(`An attempt that is ${this.phase} cannot be dispatched.`);
    const { request } = this.#state;
    request.issuers = permit.host.issuers;
    if (this.settings.isDelivery) permit.host.health.probes.heardLast(permit.grantedAt);
    const flight = new Flight(permit, request.remainingMs, this.#context.environment, (result) =>
      this.#landed(request, flight, result),
    );
    this.#state = { phase: 'running', request, flight };
    this.worker = permit.worker;
    const holding = this.#owner.onRequestStart(this, request.kind, permit.grantedAt);
    const exchange = exchangeRequest(
      request.hop,
      this.settings,
      request.needsFreshConnection,
      request.issuers,
      this.#owner.destination?.targetFor(this.#owner.slotOf(this)),
    );
    if (holding)
      void holding.then((mayGo) => (mayGo ? flight.send(exchange) : this.#stepBack(request, flight)));
    else flight.send(exchange);
  }

  #stepBack(request: Request, flight: Flight): void {
    if (this.#state.phase !== 'running') return;
    flight.abort();
    this.#owner.onRequestEnd(this, true);
    this.#enqueue(request, true, false);
  }

  #landed(request: Request, flight: Flight, result: FlightResult): void {
    const { pool, settings } = this.#owner;
    const { environment } = this.#context;
    const { permit } = flight;
    const { response, failure } = result;
    const signal = failure ? NO_SIGNAL : readSignal(result.response, environment.clock);
    const diagnosis = diagnose(result, signal, settings, permit.host);
    const isWorkersFault = judgeWorker(pool, permit, result, signal, diagnosis, environment);
    this.#mayHaveBeenSent ||= flight.mayHaveBeenSent && !diagnosis?.hasConsent;
    this.#owner.onRequestEnd(this);

    if (failure?.fault === 'storage') this.#owner.destination?.onTrouble(failure.message);
    if (this.#waitsForResolver(permit, result) || this.#waitsForOurOwn(permit, result)) {
      this.#enqueue({ ...request, kind: 'retry' }, true, false);
      return;
    }
    const keptBytes =
      ((failure?.fault === 'transient' || failure?.fault === 'timeout') && failure.keptBytes) || 0;
    const gotFurther = keptBytes > this.#keptBytes;
    if (gotFurther) this.#keptBytes = keptBytes;
    const resend = resendOf(request, result, { flight, isWorkersFault, gotFurther }, this.#owner);
    if (resend) {
      this.#enqueue({ ...request, kind: 'retry', resends: request.resends + 1, ...resend }, true, true);
      return;
    }
    if (failure?.fault === 'timeout') permit.host.timedOut();
    else if (failure?.fault === 'permanent') permit.host.health.succeeded();
    else if (!failure) {
      const { status, bytes = 0, download } = result.response;
      const { credential } = this;
      if (!download) environment.observer.bytesReceived(bytes);
      learn(
        permit.host,
        {
          status,
          signal,
          symptom: diagnosis?.symptom,
          origin: request.hop.target.origin,
          credential,
          job: this.#owner,
          isDelivery: settings.isDelivery,
          sentAt: permit.grantedAt,
        },
        environment,
      );
    }
    if (failure?.fault === 'permanent' && failure.issuerUrl)
      void this.#completeChain(request, failure, failure.issuerUrl);
    else if (diagnosis) this.#fail(diagnosis, permit, response);
    else if (response && settings.maxRedirects > 0 && isRedirect(response))
      this.#follow(request, flight, response);
    else this.#finish({ response });
  }

  /** Whether our own disk or way out has failed, and the request can wait for it. */
  #waitsForOurOwn({ worker }: Permit, { failure }: FlightResult): boolean {
    const { pool, group, settings } = this.#owner;
    if (failure?.fault !== 'way-out') return failure?.fault === 'storage' && settings.idempotent;
    const isStranded = failure.isWayDown === true && !group.isOfCallers && !pool.hasOtherThan(worker);
    return isStranded && pool.mayRecover(worker, this.#context.environment.clock.now());
  }

  /** Tells the resolver's gate how a lookup went. Returns whether it failed for no fault of this host's. */
  #waitsForResolver({ host, grantedAt }: Permit, { failure }: FlightResult): boolean {
    if (!host.needsLookup && failure?.fault !== 'resolver') return false;
    const { lookups } = this.#context.scheduler.routes;
    const now = this.#context.environment.clock.now();
    lookups.wake();
    if (failure?.fault === 'timeout' && failure.stage === 'connecting') return false;
    host.needsLookup = failure?.fault === 'resolver';
    if (host.needsLookup)
      return lookups.limit.failed(host.name, grantedAt, now) && !this.#owner.group.isOfCallers;
    lookups.limit.succeeded(grantedAt, now);
    return false;
  }

  async #completeChain(request: Request, { code, message }: JobError, url: string): Promise<void> {
    const inquiry = this.#context.issuers.ask(url, this.settings.pool);
    const state = { phase: 'consulting', request, inquiry } as const;
    this.#state = state;
    const fetched = await inquiry.finding;
    if (this.#state !== state) return;
    const tried = request.issuers ?? [];
    const added = fetched.issuers?.filter((issuer) => !tried.includes(issuer)) ?? [];
    if (added.length > 0 && request.resends < MAX_FETCHED_ISSUERS) {
      request.host.issuers = [...tried, ...added].slice(-MAX_FETCHED_ISSUERS);
      this.#enqueue({ ...request, kind: 'retry', resends: request.resends + 1 }, true, true);
      return;
    }
    const problem = fetched.issuers ? 'It does not lead to a trusted root.' : fetched.problem;
    this.refuse({ code, message: `${message} The issuer that it names, ${url}, was of no use: ${problem}` });
  }

  #follow({ hop }: Request, { remainingMs }: Flight, response: OriginResponse): void {
    const next = nextHop(hop, response, this.settings.maxRedirects);
    if ('url' in next) {
      this.#approach(
        { ...this.#requestFor(next, this.#moveTo(next), 'redirect', undefined), remainingMs },
        true,
        true,
      );
    } else this.#finish({ error: next, response: { ...response, bytes: undefined, body: undefined } });
  }

  #fail(
    { error, mayPass, hasConsent, symptom }: Diagnosis,
    { host, grantedAt }: Permit,
    response: OriginResponse | undefined,
  ): void {
    const { environment } = this.#context;
    const { health } = host;
    const before = this.#history;
    const hasServedOthers = health.successes > (before?.hostSuccesses ?? 0);
    const history = !before ? 'first' : hasServedOthers || before.kind === 'alone' ? 'alone' : 'again';
    this.#history = { kind: history, hostSuccesses: health.successes };
    const isFinal = !this.isRepeatable;
    if (symptom && !this.settings.isDelivery) {
      const setback = {
        symptom,
        error,
        sentAt: grantedAt,
        history,
        isFinal,
        hasBacklog: host.peakAttached >= BACKLOG,
      } as const;
      health.failed(setback, environment.clock.now(), environment);
    }
    const waitsOutOutage = symptom !== undefined && health.isDown && !this.#owner.group.isOfCallers;
    const wasOneTooMany = host.concurrency.limit !== undefined && isOverload(response?.status ?? 0);
    const wasToldToWait = (symptom === 'refusing' || wasOneTooMany) && hasServedOthers;
    const wasRedirected = hasConsent && isFinal && this.hop?.redirects.length;
    this.#finish({
      error: wasRedirected ? { ...error, message: error.message + AFTER_REDIRECT } : error,
      response,
      retryable: mayPass && !isFinal,
      excuse: waitsOutOutage ? 'outage' : wasToldToWait ? 'told-to-wait' : undefined,
    });
  }

  #finish(end: AttemptEnd): void {
    this.#state = { phase: 'ended', request: this.#state.request, end };
    if (end.error) this.lastFailure = end;
    this.#owner.onAttemptEnd(this, end);
  }

  #requestFor(hop: Hop, host: Host, kind: RequestKind, avoids: Worker | undefined): Request {
    return {
      hop,
      host,
      kind,
      remainingMs: this.settings.timeoutMs,
      resends: 0,
      needsFreshConnection: false,
      avoids,
      issuers: undefined,
    };
  }

  /** The hop's host, attached in place of the last one. */
  #moveTo({ target }: Hop): Host {
    const { host } = this;
    if (host?.name === target.host) return host;
    if (host) this.#context.hosts.detach(host);
    return this.#context.hosts.attach(target);
  }

  /** Queues for a new URL, if its origin's robots.txt allows it or is not to be asked. */
  #approach(request: Request, atFront: boolean, isUnderWay: boolean): void {
    if (!this.settings.options.robots) {
      this.#enqueue(request, atFront, isUnderWay);
      return;
    }
    const { robots, environment } = this.#context;
    const { target } = request.hop;
    const inquiry = robots.ask(`${target.origin}/robots.txt`, this.settings.pool);
    const state = { phase: 'consulting', request, inquiry } as const;
    this.#state = state;
    void inquiry.finding.then((rules) => {
      if (this.#state !== state) return;
      request.host.setCrawlDelay(Math.min(rules.crawlDelayMs, environment.limits.maxPauseMs));
      const refusal = rules.refusalOf(target);
      if (refusal)
        this.#finish({
          error: refusal,
          retryable: rules.retryMs !== undefined && this.isRepeatable,
          waitMs: rules.retryMs,
        });
      else this.#enqueue(request, atFront, isUnderWay);
    });
  }

  #enqueue(request: Request, atFront: boolean, isUnderWay: boolean): void {
    this.#state = { phase: 'queued', request, isUnderWay };
    this.#context.scheduler.enqueue(this, this.#owner.group, request.host, this.#owner.pool, atFront);
  }
}
