// The real balancer on a virtual clock, with scripted origins in place of sockets.
import { expect } from 'vitest';
import { seededRandom } from '../../scripts/lib/random.js';
import { Balancer } from '../../src/balancer/balancer.js';
import { Group } from '../../src/balancer/scheduling/flow.js';
import { parseConfig } from '../../src/config/load-config.js';
import { targetOf } from '../../src/job/address.js';
import { jobOf, settingsOf, specOf } from '../../src/job/job.js';
import { localLimits } from '../../src/ratelimit/local-limits.js';
import { VirtualClock } from './virtual-clock.js';

export const UNLIMITED = { rate: 0, concurrency: 0 };
export const HANG = { after: Infinity };
export const REFUSED = {
  failure: { code: 'connect', fault: 'unreachable', message: 'Refused.' },
  unsent: true,
};
export const RESET = { failure: { code: 'reset', fault: 'transient', message: 'Reset.' } };

const bodyOf = (text) => text && { encoding: 'base64', json: Buffer.from(JSON.stringify(btoa(text))) };

let groups = 0;
export const newGroup = (weight = 4) => new Group(weight, ++groups);

/** `script(request)` gives `{ after, connectMs, status, headers, failure, unsent }`. */
export function rig(
  config = {},
  script = () => ({}),
  { clock = new VirtualClock(), limitSource = localLimits } = {},
) {
  const { pools, limits, server } = parseConfig({
    ...config,
    limits: { hosts: { default: UNLIMITED }, ...config.limits },
  });
  const requests = [];
  const open = new Set();
  const kinds = [];

  function send({ origin, path, method, headers }, wayOut, listener) {
    const request = { host: new URL(origin).host, path, method, headers, wayOut, at: clock.now() };
    const { after = 1, connectMs = 0, status = 200, failure, unsent, ...answer } = script(request) ?? {};
    const timers = [];
    const later = (ms, action) => ms < Infinity && timers.push(clock.at(request.at + ms, action));
    requests.push(request);
    open.add(request);
    if (!unsent) {
      later(connectMs, () => {
        request.sentAt = clock.now();
        listener.onSent();
      });
    }
    later(connectMs + after, () => {
      open.delete(request);
      listener.onResult(
        failure
          ? { failure }
          : { response: { status, headers: answer.headers ?? {}, bytes: 0, body: bodyOf(answer.body) } },
      );
    });
    return {
      abort() {
        for (const timer of timers) timer.cancel();
        open.delete(request);
        request.abortedAt = clock.now();
        return request.sentAt !== undefined;
      },
    };
  }

  const observer = {
    requestStarted: (_pool, kind) => kinds.push(kind),
    bytesReceived() {},
    jobTimed() {},
    throttled() {},
  };
  const balancer = new Balancer({
    environment: { clock, random: seededRandom(1), limits, observer, onHostPaused() {} },
    pools,
    limitSource,
    transports: [{ send, holdLargeBodies() {} }],
    maxCallers: server.maxCallers,
    maxUndeliveredBytes: Infinity,
  });

  const jobFrom = (input) =>
    jobOf(specOf(typeof input === 'string' ? { url: input } : input), settingsOf({}));

  function follow(handle, reply) {
    reply.receive((outcome) =>
      Object.assign(handle, outcome, { endedAt: clock.now(), replies: handle.replies + 1 }),
    );
    return Object.assign(handle, { reply });
  }

  /** Returns an object that takes on the outcome's fields, and `endedAt`, when the job ends. */
  function submit(input, group) {
    return follow({ replies: 0 }, balancer.submit(jobFrom(input), { acceptedAt: clock.now(), group }));
  }

  /** The inputs share a host and a pool. A job's `reply` is only there once its turn has come. */
  function submitBundle(inputs, group) {
    const jobs = inputs.map(() => ({ replies: 0 }));
    const { target, settings } = jobFrom(inputs[0]);
    const common = { acceptedAt: clock.now(), group };
    const bundle = balancer.submitBundle({
      ...common,
      size: inputs.length,
      target: targetOf(target),
      settings,
      jobAt: (at) => ({ ...common, job: jobFrom(inputs[at]), listen: (reply) => follow(jobs[at], reply) }),
    });
    return { bundle, jobs };
  }

  const loads = () => balancer.pools().flatMap(({ workers }) => workers.map(({ load }) => load));
  return {
    clock,
    balancer,
    requests,
    open,
    kinds,
    loads,
    submit,
    submitBundle,
    submitMany: (count, inputOf, group) => Array.from({ length: count }, (_, n) => submit(inputOf(n), group)),
    sentTo: (host) =>
      requests
        .filter((request) => request.host === host && request.sentAt !== undefined)
        .map(({ sentAt }) => sentAt),
    expectAtRest() {
      expect({ timers: clock.pending, requests: open.size, ...balancer.tally }).toEqual({
        timers: 0,
        requests: 0,
        running: 0,
        callers: 0,
      });
      expect(loads().filter(Boolean)).toEqual([]);
      expect(balancer.busiestHosts(10).filter((host) => host.queued + host.running > 0)).toEqual([]);
    },
  };
}

export const succeeded = (job) => job.endedAt !== undefined && !job.error;

export { burstOf } from '../../scripts/lib/burst.js';
