const NO_BYTES = Buffer.alloc(0);

/** A stream of bytes that can be read by count, and given back. */
export class ByteSource {
  readonly #chunks: AsyncIterator<Buffer>;
  #unread: Buffer = NO_BYTES;

  constructor(chunks: AsyncIterable<Buffer>) {
    this.#chunks = chunks[Symbol.asyncIterator]();
  }

  /** Whatever comes next; nothing at the end. */
  async next(): Promise<Buffer> {
    while (this.#unread.length === 0) {
      const { done, value } = await this.#chunks.next();
      if (done) break;
      this.#unread = value;
    }
    const chunk = this.#unread;
    this.#unread = NO_BYTES;
    return chunk;
  }

  /** Fewer only at the end. */
  async take(count: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for (let missing = count; missing > 0; ) {
      const chunk = await this.next();
      if (chunk.length === 0) break;
      pieces.push(chunk.subarray(0, missing));
      this.unread(chunk.subarray(missing));
      missing -= chunk.length;
    }
    return pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
  }

  async peek(count: number): Promise<Buffer> {
    const bytes = await this.take(count);
    this.unread(bytes);
    return bytes;
  }

  unread(bytes: Buffer): void {
    this.#unread = this.#unread.length === 0 ? bytes : Buffer.concat([bytes, this.#unread]);
  }
}
