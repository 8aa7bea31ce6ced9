import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SystemClock } from '../../src/base/clock.js';
import { TimerHeap } from '../../src/base/timer-heap.js';

test('timers leave in order of time and then of setting, whichever were cancelled', () => {
  const property = fc.property(
    fc.array(fc.tuple(fc.nat(20), fc.boolean()), { maxLength: 200, size: 'max' }),
    (plan) => {
      const heap = new TimerHeap();
      const timers = plan.map(([at]) => heap.add(at, () => {}));
      for (const [n, timer] of timers.entries()) if (plan[n][1]) timer.cancel();
      const fired = [];
      for (let timer = heap.first; timer; timer = heap.first) {
        fired.push(timer.order);
        timer.cancel();
      }
      const kept = timers.filter((_, n) => !plan[n][1]);
      expect(fired).toEqual(kept.sort((a, b) => a.at - b.at).map(({ order }) => order));
    },
  );
  fc.assert(property, { seed: 1 });
});

test('the system clock never fires early, even with a far timer set first', async () => {
  const clock = new SystemClock();
  const far = clock.at(clock.now() + 2 ** 40, () => expect.fail('fired'));
  const times = [7.5, 0.2, 3].map((ms) => clock.now() + ms);
  const lateness = await Promise.all(
    times.map((at) => new Promise((resolve) => clock.at(at, () => resolve(clock.now() - at)))),
  );
  expect(Math.min(...lateness)).toBeGreaterThanOrEqual(0);
  far.cancel();
  expect(clock.pending).toBe(0);
});
