import { LinkedQueue, Place, type Timer } from '../../base/index.js';
import type { JobError } from '../../job/index.js';
import type { WaitReason } from '../environment.js';
import type { Host } from '../hosts/host.js';
import type { WorkerPool } from '../pools/worker-pool.js';
import type { Permit } from './permit.js';

/** The jobs of one batch. Groups take turns within a host, and can be paused. */
export class JobGroup {
  paused = false;
  /** Lines that were found paused, and are out of their host's turn until the group resumes. */
  readonly parked = new Set<Line>();
}

/** What waits for the gate: a request, or a convoy of them. */
export interface Ticket {
  readonly place: Place<Ticket>;
  /** The requests that it stands for. `dispatch` sends one of them, and `refuse` ends them all. */
  readonly size: number;
  /** None for a job whose caller is waiting. */
  readonly group: JobGroup | undefined;
  readonly acceptedAt: number;
  dispatch(permit: Permit): void;
  refuse(error: JobError): void;
}

export class Line extends LinkedQueue<Ticket> {
  readonly place: Place<Line> = new Place(this);
  readonly queue: HostQueue;
  readonly group: JobGroup | undefined;

  constructor(queue: HostQueue, group: JobGroup | undefined) {
    super();
    this.queue = queue;
    this.group = group;
  }
}

/** What waits for one host in one pool. Callers go first; batches take turns. */
export class HostQueue {
  readonly host: Host;
  readonly pool: WorkerPool;
  /** In the pool's rota, held back from its reserve, in line for a shared bucket, or nowhere. */
  readonly place: Place<HostQueue> = new Place(this);
  timer: Timer | undefined;
  waitingFor: WaitReason | undefined;
  /** The end of the turn that its next request is to go on with, or 0 for a new turn. */
  keepsTurnUntil = 0;
  size = 0;
  readonly #lines = new Map<JobGroup | undefined, Line>();
  readonly #turns = new LinkedQueue<Line>();

  constructor(host: Host, pool: WorkerPool) {
    this.host = host;
    this.pool = pool;
  }

  /** The batch whose jobs wait here, unless another's or a caller's do too. */
  get soleGroup(): JobGroup | undefined {
    return this.#turns.size === 1 ? this.#turns.first?.group : undefined;
  }

  add(ticket: Ticket, atFront: boolean): void {
    let line = this.#lines.get(ticket.group);
    if (!line) {
      line = new Line(this, ticket.group);
      this.#lines.set(ticket.group, line);
      this.rejoin(line);
    }
    if (atFront) line.unshift(ticket.place);
    else line.push(ticket.place);
    this.size += ticket.size;
  }

  rejoin(line: Line): void {
    if (line.group) this.#turns.push(line.place);
    else this.#turns.unshift(line.place);
  }

  /** The ticket whose turn it is. */
  peek(): Ticket | undefined {
    let line = this.#turns.first;
    while (line?.group?.paused) {
      line.place.leave();
      line.group.parked.add(line);
      line = this.#turns.first;
    }
    return line?.first;
  }

  /** One of the ticket's requests has its turn, after which its batch goes to the back. */
  takeFrom(ticket: Ticket): void {
    const line = ticket.place.queue as Line;
    if (line.group && this.#turns.size > 1) this.#turns.push(line.place);
    if (ticket.size > 1) this.size--;
    else this.remove(ticket);
  }

  remove(ticket: Ticket): void {
    const line = ticket.place.queue as Line;
    ticket.place.leave();
    this.size -= ticket.size;
    if (line.size === 0) {
      line.place.leave();
      line.group?.parked.delete(line);
      this.#lines.delete(line.group);
    }
  }
}
