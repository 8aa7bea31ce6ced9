/** A shared machine's speed drifts within seconds, so a subject timed after another may meet a different machine. */
const TURNS = 3;

/** Has servers that are all up take short turns under load, after one that is not timed. Returns the rate of each. */
export async function ratesInTurns<Name extends string>(
  servers: Record<Name, string>,
  load: (server: string) => Promise<{ done: number; seconds: number }>,
): Promise<Record<Name, number>> {
  const totals = Object.entries<string>(servers).map(([name, url]) => ({ name, url, done: 0, seconds: 0 }));
  for (const { url } of totals) await load(url);
  for (let turn = 0; turn < TURNS; turn++) {
    for (const total of totals) {
      const { done, seconds } = await load(total.url);
      total.done += done;
      total.seconds += seconds;
    }
  }
  const rates = totals.map(({ name, done, seconds }) => [name, done / seconds]);
  return Object.fromEntries(rates);
}
