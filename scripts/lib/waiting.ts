import { setTimeout as delay } from 'node:timers/promises';

/** Resolves with the check's first truthy value. For what another process does, where there is no event to await. */
export async function until<Value>(
  what: string,
  check: () => Value | Promise<Value>,
  timeoutMs = 20_000,
): Promise<NonNullable<Value>> {
  const giveUpAt = performance.now() + timeoutMs;
  for (;;) {
    const value = await check();
    if (value) return value;
    if (performance.now() > giveUpAt) throw new Error(`Gave up waiting until ${what}.`);
    await delay(10);
  }
}
