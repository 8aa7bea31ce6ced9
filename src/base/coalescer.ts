interface Call<Input, Output> {
  input: Input;
  resolve(output: Output): void;
  reject(error: unknown): void;
}

/** Calls that arrive in one turn of the event loop, or while a group is being served, are served together. */
export class Coalescer<Input, Output> {
  readonly #serve: (inputs: Input[]) => Promise<Output[]>;
  readonly #maySplit: (error: unknown) => boolean;
  #waiting: Call<Input, Output>[] = [];
  #running: Promise<void> | undefined;

  /**
   * @param serve Gives an output for each input, in order.
   * @param maySplit Whether a failure did nothing, so that each call can be tried alone and only the guilty one fails.
   */
  constructor(
    serve: (inputs: Input[]) => Promise<Output[]>,
    maySplit: (error: unknown) => boolean = () => false,
  ) {
    this.#serve = serve;
    this.#maySplit = maySplit;
  }

  call(input: Input): Promise<Output> {
    this.#running ??= this.#run();
    return new Promise((resolve, reject) => this.#waiting.push({ input, resolve, reject }));
  }

  async settled(): Promise<void> {
    await this.#running;
  }

  async #run(): Promise<void> {
    do {
      await new Promise(setImmediate);
      await this.#answer(this.#waiting.splice(0));
    } while (this.#waiting.length > 0);
    this.#running = undefined;
  }

  async #answer(calls: Call<Input, Output>[]): Promise<void> {
    try {
      const outputs = await this.#serve(calls.map(({ input }) => input));
      for (const [at, { resolve }] of calls.entries()) resolve(outputs[at] as Output);
    } catch (error) {
      if (calls.length > 1 && this.#maySplit(error)) for (const call of calls) await this.#answer([call]);
      else for (const { reject } of calls) reject(error);
    }
  }
}
