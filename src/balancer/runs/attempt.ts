// One candidate URL on its way through the gate, a worker and any redirects, under one timeout.

import { Place, type Timer } from '../../base/index.js';
import type { Address, JobError, OriginResponse, Settings } from '../../job/index.js';
import {
  type ExchangeHandle,
  type ExchangeListener,
  type ExchangeResult,
  type Failure,
  isRedirect,
} from '../../workers/index.js';
import type { Environment, RequestKind } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { Setback } from '../hosts/host-health.js';
import type { HostTable } from '../hosts/host-table.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { JobGroup, Ticket } from '../scheduling/host-queue.js';
import type { Permit } from '../scheduling/permit.js';
import type { Scheduler } from '../scheduling/scheduler.js';
import { type Diagnosis, diagnoseFailure, diagnoseTimeout, heedResponse } from './diagnosis.js';
import { firstHop, type Hop, headersToSend, nextHop } from './hop.js';

/** From this many jobs on, a failing host has a backlog worth sparing. */
const BACKLOG = 20;

export interface Machinery {
  readonly environment: Environment;
  readonly scheduler: Scheduler;
  readonly hosts: HostTable;
}

export interface AttemptEnd {
  /** None for an ok response. */
  error?: JobError;
  response?: OriginResponse;
  retryable?: boolean;
  /** Why a retry should cost nothing: the host is down, or is serving others and told this job to wait. */
  excuse?: 'outage' | 'told-to-wait';
}

export interface AttemptOwner {
  readonly settings: Settings;
  readonly pool: WorkerPool;
  readonly group: JobGroup | undefined;
  readonly acceptedAt: number;
  /** A promise holds the request back until it resolves. */
  onRequestStart(attempt: Attempt, kind: RequestKind, now: number): Promise<void> | undefined;
  onRequestEnd(): void;
  onAttemptEnd(attempt: Attempt, end: AttemptEnd): void;
}

export class Attempt implements Ticket, ExchangeListener {
  readonly place: Place<Ticket> = new Place<Ticket>(this);
  readonly size = 1;
  readonly address: Address;
  host: Host | undefined;
  hop: Hop | undefined;
  worker: string | undefined;
  /** How the last run ended. */
  end: AttemptEnd | undefined;
  isActive = false;
  hasStarted = false;
  readonly #owner: AttemptOwner;
  readonly #machinery: Machinery;
  #kind: RequestKind = 'first';
  #permit: Permit | undefined;
  #exchange: ExchangeHandle | undefined;
  #timer: Timer | undefined;
  #remainingMs = 0;
  #hopSent = false;
  #mayHaveBeenSent = false;
  #needsFreshConnection = false;
  #workersTried = 0;
  #hostSuccessesAtFailure = -1;
  #history: Setback['history'] = 'first';

  constructor(address: Address, owner: AttemptOwner, machinery: Machinery) {
    this.address = address;
    this.#owner = owner;
    this.#machinery = machinery;
  }

  get group(): JobGroup | undefined {
    return this.#owner.group;
  }

  get acceptedAt(): number {
    return this.#owner.acceptedAt;
  }

  get isInFlight(): boolean {
    return this.#permit !== undefined;
  }

  /** Runs the attempt from its first URL. It can be begun again once it has ended. */
  begin(kind: RequestKind, atFront: boolean): void {
    const { settings } = this.#owner;
    this.isActive = true;
    this.#remainingMs = settings.timeoutMs;
    this.#needsFreshConnection = false;
    this.#workersTried = 0;
    if (typeof this.address === 'string') this.#enqueue(firstHop(this.address, settings), kind, atFront);
    else this.refuse(this.address.error);
  }

  /** Begins as though it had waited in the host's queue, and takes over the attachment that was made for it. */
  beginAtGate(host: Host): void {
    const { settings } = this.#owner;
    this.isActive = true;
    this.#remainingMs = settings.timeoutMs;
    this.host = host;
    this.hop = firstHop(this.address as string, settings);
  }

  /** Gives back everything. Nothing more is heard from the attempt. */
  dispose(): void {
    this.#machinery.scheduler.withdraw(this);
    this.#exchange?.abort();
    this.#release(this.#exchange !== undefined);
    if (this.host) this.#machinery.hosts.detach(this.host);
    this.host = undefined;
    this.end = undefined;
  }

  refuse(error: JobError): void {
    this.#finish({ error });
  }

  dispatch(permit: Permit): void {
    this.#permit = permit;
    this.worker = permit.worker.name;
    this.hasStarted = true;
    const holding = this.#owner.onRequestStart(this, this.#kind, permit.grantedAt);
    if (!holding) this.#send(permit, permit.grantedAt);
    else void holding.then(() => this.#permit === permit && this.#send(permit, this.#now()));
  }

  onSent(): void {
    this.#hopSent = true;
    this.#mayHaveBeenSent = true;
    this.#permit?.written();
  }

  onStalled(stalled: boolean): void {
    if (stalled) this.#stopTimer(this.#now());
    else this.#startTimer(this.#now());
  }

  onResult({ response, failure }: ExchangeResult): void {
    const { environment } = this.#machinery;
    const permit = this.#permit as Permit;
    const hop = this.hop as Hop;
    const now = this.#now();
    this.#stopTimer(now);
    this.#release(failure?.fault !== 'undialled' && (failure?.fault !== 'way-out' || this.#hopSent));
    if (failure?.fault === 'way-out') permit.worker.failed(failure.message, now, environment.random);
    else if (failure?.fault !== 'undialled') permit.worker.succeeded();

    if (failure) {
      if (failure.fault === 'permanent') permit.host.health.succeeded();
      if (this.#resends(failure)) this.#enqueue(hop, 'retry', true);
      else this.#fail(diagnoseFailure(failure), permit, response);
      return;
    }
    environment.observer.bytesReceived(response.bytes ?? 0);
    const diagnosis = heedResponse(response, permit, hop.target.origin, now, environment);
    if (diagnosis) this.#fail(diagnosis, permit, response);
    else if (this.#owner.settings.maxRedirects > 0 && isRedirect(response)) this.#follow(hop, response);
    else this.#finish({ response });
  }

  #enqueue(hop: Hop, kind: RequestKind, atFront: boolean): void {
    const { hosts, scheduler } = this.#machinery;
    if (this.host?.name !== hop.target.host) {
      if (this.host) hosts.detach(this.host);
      this.host = hosts.attach(hop.target);
    }
    this.hop = hop;
    this.#kind = kind;
    this.#hopSent = false;
    scheduler.enqueue(this, this.host.queueFor(this.#owner.pool), atFront);
  }

  #send(permit: Permit, now: number): void {
    const hop = this.hop as Hop;
    const { response, maxBodyBytes, maxRedirects, chains } = this.#owner.settings;
    permit.leaving(now);
    this.#startTimer(now);
    const request = {
      origin: hop.target.origin,
      path: hop.target.path,
      method: hop.method,
      headers: headersToSend(hop),
      body: hop.body,
      // A chain reads the body even if the result is not to keep it.
      response: chains && response === 'none' ? 'auto' : response,
      maxBodyBytes,
      followsRedirects: maxRedirects > 0,
      needsFreshConnection: this.#needsFreshConnection,
    };
    this.#exchange = permit.worker.transport.send(request, permit.worker.wayOut, this);
  }

  /** Failures that are not the origin's answer are sent again at once, and cost no retry. */
  #resends({ fault }: Failure): boolean {
    const { settings, pool } = this.#owner;
    if (this.#hopSent && !settings.idempotent) return false;
    if (fault === 'way-out') return pool.hasHealthyWorker && ++this.#workersTried <= pool.size;
    if (fault !== 'stale' || this.#needsFreshConnection) return false;
    this.#needsFreshConnection = true;
    return true;
  }

  #follow(hop: Hop, response: OriginResponse): void {
    const next = nextHop(hop, response, this.#owner.settings.maxRedirects);
    this.#needsFreshConnection = false;
    if ('url' in next) this.#enqueue(next, 'redirect', true);
    else this.#finish({ error: next, response: { ...response, bytes: undefined, body: undefined } });
  }

  #timeOut(): void {
    const permit = this.#permit as Permit;
    if (this.#exchange?.abort()) this.#mayHaveBeenSent = true;
    this.#release(true);
    permit.host.timedOut();
    this.#fail(diagnoseTimeout(this.#owner.settings.timeoutMs, this.#hopSent), permit, undefined);
  }

  #fail(
    { error, retryable, symptom }: Diagnosis,
    permit: Permit,
    response: OriginResponse | undefined,
  ): void {
    const { health, peakAttached } = permit.host;
    const hasServedOthers = health.successes > Math.max(0, this.#hostSuccessesAtFailure);
    if (this.#hostSuccessesAtFailure < 0) this.#history = 'first';
    else this.#history = hasServedOthers || this.#history === 'alone' ? 'alone' : 'again';
    this.#hostSuccessesAtFailure = health.successes;
    if (symptom) {
      const setback = {
        symptom,
        error,
        sentAt: permit.grantedAt,
        history: this.#history,
        hasBacklog: peakAttached >= BACKLOG,
      };
      health.failed(setback, this.#now(), this.#machinery.environment);
    }
    const waitsOutOutage = symptom !== undefined && health.isDown && this.group !== undefined;
    this.#finish({
      error,
      response,
      retryable: retryable && (this.#owner.settings.idempotent || !this.#mayHaveBeenSent),
      excuse: waitsOutOutage
        ? 'outage'
        : symptom === 'refusing' && hasServedOthers
          ? 'told-to-wait'
          : undefined,
    });
  }

  #finish(end: AttemptEnd): void {
    this.isActive = false;
    this.end = end;
    this.#owner.onAttemptEnd(this, end);
  }

  #release(dialled: boolean): void {
    if (!this.#permit) return;
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#exchange = undefined;
    this.#permit.release(dialled);
    this.#permit = undefined;
    this.#owner.onRequestEnd();
  }

  #startTimer(now: number): void {
    this.#timer = this.#machinery.environment.clock.at(now + this.#remainingMs, () => this.#timeOut());
  }

  #stopTimer(now: number): void {
    if (!this.#timer) return;
    this.#remainingMs = this.#timer.at - now;
    this.#timer.cancel();
    this.#timer = undefined;
  }

  #now(): number {
    return this.#machinery.environment.clock.now();
  }
}
