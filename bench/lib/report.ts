export type Figures = Record<string, number>;

export function quantile(values: readonly number[], share: number): number {
  return [...values].sort((a, b) => a - b)[Math.ceil(values.length * share) - 1] ?? Number.NaN;
}

export class Report {
  readonly #runs: number;
  missed = 0;

  constructor(runs: number) {
    this.#runs = runs;
  }

  /** Runs the subjects in turn, round after round, so that drift in the machine falls on all alike. Returns medians. */
  async measure<Name extends string>(
    title: string,
    subjects: Record<Name, () => Promise<number>>,
  ): Promise<Record<Name, number>> {
    const measureAll = async (): Promise<Figures> => {
      const figures: Figures = {};
      for (const [name, run] of Object.entries<() => Promise<number>>(subjects)) figures[name] = await run();
      return figures;
    };
    return (await this.measureTogether(title, measureAll)) as Record<Name, number>;
  }

  /** The same, for figures that come from one piece of work. */
  async measureTogether<Measured extends Figures>(
    title: string,
    run: () => Promise<Measured>,
    runs = this.#runs,
  ): Promise<Measured> {
    console.log(`\n${title}`);
    const rounds: Measured[] = [];
    while (rounds.length < runs) rounds.push(await run());
    const medians = Object.keys(rounds[0] ?? {}).map((name) => {
      const values = rounds.map((round) => round[name] as number);
      const median = quantile(values, 0.5);
      console.log(`  ${name.padEnd(44)}${show(median).padStart(9)}   (${values.map(show).join(', ')})`);
      return [name, median];
    });
    return Object.fromEntries(medians);
  }

  atLeast(name: string, value: number, target: number, kind: 'must' | 'aim' = 'must'): void {
    this.#judge(name, value, `at least ${target}`, value >= target, kind);
  }

  atMost(name: string, value: number, target: number): void {
    this.#judge(name, value, `at most ${target}`, value <= target, 'must');
  }

  #judge(name: string, value: number, target: string, isMet: boolean, kind: 'must' | 'aim'): void {
    if (!isMet && kind === 'must') this.missed++;
    console.log(
      `  > ${name.padEnd(42)}${show(value).padStart(9)}   ${kind} be ${target}: ${isMet ? 'met' : 'MISSED'}`.replace(
        'aim be',
        'aim:',
      ),
    );
  }
}

function show(value: number): string {
  return value.toLocaleString(
    'en-US',
    value >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 },
  );
}
