// One candidate URL on its way through the gates, a worker and any redirects, under one timeout.

import { Place } from '../../base/index.js';
import type { Address, JobError, OriginResponse, Settings } from '../../job/index.js';
import { isRedirect } from '../../workers/index.js';
import type { RequestKind } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Patience, Setback } from '../hosts/host-health.js';
import type { Worker } from '../pools/worker.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Group, Ticket } from '../scheduling/flow.js';
import type { Permit } from '../scheduling/permit.js';
import type { RunContext } from './context.js';
import { type Diagnosis, diagnose, heed, judgeWorker } from './diagnosis.js';
import { Flight, type FlightResult } from './flight.js';
import { exchangeRequest, firstHop, type Hop, nextHop } from './hop.js';

/** From this many jobs on, a failing host has a backlog worth sparing. */
const BACKLOG = 20;

export interface AttemptEnd {
  /** None for an ok response. */
  error?: JobError;
  response?: OriginResponse;
  retryable?: boolean;
  /** Why a retry should cost nothing: the host is down, or is serving others and told this job to wait. */
  excuse?: 'outage' | 'told-to-wait';
}

export interface AttemptOwner extends Patience {
  readonly pool: WorkerPool;
  readonly group: Group;
  readonly backlog: Ticket['backlog'];
  /** A promise holds the request back until it resolves. */
  onRequestStart(attempt: Attempt, kind: RequestKind, now: number): Promise<void> | undefined;
  onRequestEnd(): void;
  onAttemptEnd(attempt: Attempt, end: AttemptEnd): void;
}

/** The request that an attempt is at. The attempt is attached to its host. */
interface Request {
  readonly hop: Hop;
  readonly host: Host;
  readonly kind: RequestKind;
  readonly remainingMs: number;
  /** The times that this hop was sent again, at no cost in retries. */
  readonly resends: number;
  readonly needsFreshConnection: boolean;
  readonly avoids: Worker | undefined;
}

type Running = { phase: 'running'; request: Request; flight: Flight };
type State =
  | { phase: 'unbegun'; request?: undefined }
  | { phase: 'queued'; request: Request; isUnderWay: boolean }
  | Running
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
    return this.phase === 'queued' || this.phase === 'running';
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
    this.#enqueue(this.#requestFor(hop, this.#moveTo(hop), kind, avoids), atFront, kind === 'hedge');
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
      this.#owner.onRequestEnd();
    }
    if (state.request) this.#context.hosts.detach(state.request.host);
  }

  refuse(error: JobError): void {
    this.#finish({ error });
  }

  dispatch(permit: Permit): void {
    if (this.#state.phase !== 'queued')
      throw new Error(`An attempt that is ${this.phase} cannot be dispatched.`);
    const { request } = this.#state;
    const flight = new Flight(permit, request.remainingMs, this.#context.environment.clock, (result) =>
      this.#landed(request, flight, result),
    );
    this.#state = { phase: 'running', request, flight };
    this.worker = permit.worker;
    const holding = this.#owner.onRequestStart(this, request.kind, permit.grantedAt);
    const exchange = exchangeRequest(request.hop, this.settings, request.needsFreshConnection);
    if (holding) void holding.then(() => flight.send(exchange));
    else flight.send(exchange);
  }

  #landed(request: Request, flight: Flight, result: FlightResult): void {
    const { pool, settings } = this.#owner;
    const { environment } = this.#context;
    const { permit, mayHaveBeenSent } = flight;
    const diagnosis = diagnose(result, settings, permit.host);
    const isWorkersFault = judgeWorker(pool, permit, result, diagnosis, environment);
    this.#owner.onRequestEnd();
    this.#mayHaveBeenSent ||= mayHaveBeenSent;

    // What is not the origin's answer is sent again at once.
    const mayResend = settings.idempotent || !mayHaveBeenSent;
    const again = { kind: 'retry', remainingMs: flight.remainingMs, resends: request.resends + 1 } as const;
    if (mayResend && isWorkersFault && request.resends < pool.size && pool.hasOtherThan(permit.worker)) {
      const isFree = result.failure?.fault === 'way-out';
      if (isFree || settings.retries > 0) {
        this.#enqueue(
          { ...request, ...again, remainingMs: settings.timeoutMs, avoids: permit.worker },
          true,
          true,
        );
        return;
      }
    }
    if (mayResend && result.failure?.fault === 'stale' && !request.needsFreshConnection) {
      this.#enqueue({ ...request, ...again, needsFreshConnection: true }, true, true);
      return;
    }

    const { response } = result;
    heed(result, permit, request.hop.target.origin, environment);
    if (diagnosis) this.#fail(diagnosis, permit, response);
    else if (response && settings.maxRedirects > 0 && isRedirect(response))
      this.#follow(request, flight, response);
    else this.#finish({ response });
  }

  #follow({ hop }: Request, { remainingMs }: Flight, response: OriginResponse): void {
    const next = nextHop(hop, response, this.settings.maxRedirects);
    if ('url' in next) {
      this.#enqueue(
        { ...this.#requestFor(next, this.#moveTo(next), 'redirect', undefined), remainingMs },
        true,
        true,
      );
    } else this.#finish({ error: next, response: { ...response, bytes: undefined, body: undefined } });
  }

  #fail(
    { error, retryable, symptom }: Diagnosis,
    { host, grantedAt }: Permit,
    response: OriginResponse | undefined,
  ): void {
    const { environment } = this.#context;
    const { health } = host;
    const before = this.#history;
    const hasServedOthers = health.successes > (before?.hostSuccesses ?? 0);
    const history = !before ? 'first' : hasServedOthers || before.kind === 'alone' ? 'alone' : 'again';
    this.#history = { kind: history, hostSuccesses: health.successes };
    if (symptom) {
      const setback = {
        symptom,
        error,
        sentAt: grantedAt,
        history,
        hasBacklog: host.peakAttached >= BACKLOG,
      } as const;
      health.failed(setback, environment.clock.now(), environment);
    }
    const waitsOutOutage = symptom !== undefined && health.isDown && !this.#owner.group.isOfCallers;
    const wasToldToWait = symptom === 'refusing' && hasServedOthers;
    this.#finish({
      error,
      response,
      retryable: retryable && (this.settings.idempotent || !this.#mayHaveBeenSent),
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
    };
  }

  /** The hop's host, attached in place of the last one. */
  #moveTo({ target }: Hop): Host {
    const { host } = this;
    if (host?.name === target.host) return host;
    if (host) this.#context.hosts.detach(host);
    return this.#context.hosts.attach(target);
  }

  #enqueue(request: Request, atFront: boolean, isUnderWay: boolean): void {
    this.#state = { phase: 'queued', request, isUnderWay };
    this.#context.scheduler.enqueue(this, this.#owner.group, request.host, this.#owner.pool, atFront);
  }
}
