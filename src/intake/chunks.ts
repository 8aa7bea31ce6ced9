// A list passes through several stages, from bytes to jobs. Each stage is synchronous, and only the
// source is waited for, so a list that has all arrived costs no promise for each stage.

/** An array once there is no more to wait for. */
export type Chunks<Chunk> = Chunk[] | AsyncIterable<Chunk>;

/** Is given its input a chunk at a time, and returns what each chunk completes. */
export interface Stage<In, Out> {
  write(chunk: In): Out;
  end(): Out;
}

export interface Peeked<Chunk> {
  head: Chunk[];
  /** Everything, the head included. */
  all: Chunks<Chunk>;
}

export function through<In, Out extends { length: number }>(
  source: Chunks<In>,
  stage: Stage<In, Out>,
): Chunks<Out> {
  if (!Array.isArray(source)) return streamThrough(source, stage);
  return [...source.map((chunk) => stage.write(chunk)), stage.end()].filter(({ length }) => length > 0);
}

async function* streamThrough<In, Out>(source: AsyncIterable<In>, stage: Stage<In, Out>): AsyncIterable<Out> {
  for await (const chunk of source) yield stage.write(chunk);
  yield stage.end();
}

/** Reads ahead by at least `length`, unless the source ends first. */
export async function peek<Chunk extends { length: number }>(
  source: Chunks<Chunk>,
  length: number,
): Promise<Peeked<Chunk>> {
  if (Array.isArray(source)) return { head: source, all: source };
  const rest = source[Symbol.asyncIterator]();
  const head: Chunk[] = [];
  for (let read = 0; read < length; ) {
    const next = await rest.next();
    if (next.done) return { head, all: head };
    head.push(next.value);
    read += next.value.length;
  }
  return { head, all: rejoined(head, rest) };
}

async function* rejoined<Chunk>(head: Chunk[], rest: AsyncIterator<Chunk>): AsyncIterable<Chunk> {
  for (const chunk of head) yield chunk;
  yield* { [Symbol.asyncIterator]: () => rest };
}
