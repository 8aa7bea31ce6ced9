// Stands between a socket and undici's strict parser. It follows each response's framing, passes on
// the very bytes it was given while they are tidy, and rewrites what an old or careless server sent.
import { KiB } from '../../job/index.js';
import { protocolError } from '../exchange-error.js';
import { MAX_HEADER_BYTES } from './connection.js';
import { checkOpening, isBodiless, OPENING_BYTES, quoted, readHead, repairHead } from './response-head.js';

const LF = 0x0a;
/** Left over from the last response, or sent ahead of this one. */
const BLANKS = [LF, 0x0d, 0x20, 0x09];
const HEAD_END = /\n\r?\n/;
/** Nearly every head ends within this, so the body is seldom read as text. */
const USUAL_HEAD_BYTES = 2 * KiB;
const CHUNK_SIZE = /^[ \t]*(?:0x)?0*([\da-f]{1,12})[ \t]*(?:;[^\n]*|\r*)\n$/i;

type State =
  | { phase: 'idle' }
  | { phase: 'head'; isHeadRequest: boolean }
  | { phase: 'body' | 'chunk'; remaining: number }
  | { phase: 'size' | 'chunk-end' | 'trailers' };

const IDLE: State = { phase: 'idle' };

export class Repairer {
  /** The fields of a head that had to be repaired. undici is only shown its framing. */
  fields: string[] | undefined;
  /** Whether any of the current response has arrived. */
  isResponding = false;
  #isSound = true;
  #state = IDLE;
  /** The start of a head or a line whose end has yet to come. */
  #partial = '';
  /** Counts interim heads and trailers too, so that neither can go on for ever. */
  #headerBytes = 0;
  #out: Buffer[] = [];
  /** In the chunk being read: where the bytes that pass unchanged begin. */
  #passFrom = 0;

  /** Whether the last response ended exactly where it said it would, beyond doubt. */
  get isReusable(): boolean {
    return this.#isSound && this.#state.phase === 'idle';
  }

  /** Whether only the connection's close can end the body. */
  get endsAtClose(): boolean {
    return this.#state.phase === 'body' && this.#state.remaining === Number.POSITIVE_INFINITY;
  }

  get hasHead(): boolean {
    return this.#state.phase !== 'head';
  }

  expect(method: string): void {
    this.#state = { phase: 'head', isHeadRequest: method === 'HEAD' };
    this.fields = undefined;
    this.isResponding = false;
    this.#headerBytes = 0;
  }

  /** Returns what undici is to read. Throws an ExchangeError for what cannot be understood. */
  push(chunk: Buffer): Buffer[] {
    this.#out = [];
    this.#passFrom = 0;
    for (let at = 0; at < chunk.length; ) at = this.#read(chunk, at);
    this.#replace(chunk, chunk.length, chunk.length);
    return this.#out;
  }

  /** To be called when the server has closed. Throws if what it left unfinished was no response at all. */
  end(): void {
    if (this.#state.phase === 'head') checkOpening(this.#partial);
  }

  /** Returns how far it got. */
  #read(chunk: Buffer, at: number): number {
    const state = this.#state;
    if (state.phase === 'head') return this.#readHead(chunk, at, state.isHeadRequest);
    if (state.phase === 'idle') {
      this.#isSound = false;
      return this.#replace(chunk, at, chunk.length);
    }
    if (state.phase !== 'body' && state.phase !== 'chunk') return this.#readLine(chunk, at, state.phase);
    const taken = Math.min(state.remaining, chunk.length - at);
    state.remaining -= taken;
    if (state.remaining === 0) this.#state = state.phase === 'body' ? IDLE : { phase: 'chunk-end' };
    return at + taken;
  }

  #readHead(chunk: Buffer, at: number, isHeadRequest: boolean): number {
    if (this.#partial === '' && BLANKS.includes(chunk[at] as number)) {
      this.#count(1);
      return this.#replace(chunk, at, at + 1);
    }
    this.isResponding = true;
    const before = this.#partial;
    const tail = before.slice(-2);
    const piece = chunk.toString('latin1', at, at + USUAL_HEAD_BYTES);
    const found = HEAD_END.exec(tail + piece);
    const length = found ? found.index + found[0].length - tail.length : piece.length;
    const text = before + piece.slice(0, length);
    if (before.length < OPENING_BYTES && (found || text.length >= OPENING_BYTES) && !text.startsWith('HTTP/'))
      checkOpening(text);
    this.#count(length);
    this.#partial = found ? '' : text;
    if (!found) return this.#replace(chunk, at, at + length);

    const head = readHead(text);
    const { status, framing } = head;
    if (status === 101)
      throw protocolError('The server switched to another protocol (101), which was not asked for.');
    if (status < 200) return this.#replace(chunk, at, at + length);
    const body = isHeadRequest || isBodiless(status) ? 0 : framing;
    if (body === 'chunked') this.#state = { phase: 'size' };
    else
      this.#state =
        body === 0 ? IDLE : { phase: 'body', remaining: body === 'close' ? Number.POSITIVE_INFINITY : body };
    // undici would wait for a close that a response to HEAD does not need.
    const repaired =
      head.repaired ?? (body === 0 && framing === 'close' ? repairHead(text).repaired : undefined);
    if (!repaired) return before === '' ? at + length : this.#replace(chunk, at, at + length, text);

    this.fields = repaired.fields;
    this.#isSound &&= repaired.isReusable;
    const field =
      body === 'close'
        ? 'connection: close'
        : body === 'chunked'
          ? 'transfer-encoding: chunked'
          : `content-length: ${body}`;
    return this.#replace(chunk, at, at + length, `HTTP/1.1 ${status} \r\n${field}\r\n\r\n`);
  }

  #readLine(chunk: Buffer, at: number, phase: 'size' | 'chunk-end' | 'trailers'): number {
    const end = chunk.indexOf(LF, at) + 1 || chunk.length;
    const piece = chunk.toString('latin1', at, end);
    const line = this.#partial + piece;
    if (phase === 'trailers') this.#count(piece.length);
    else if (line.length > MAX_HEADER_BYTES) throw protocolError('A line of the chunked body has no end.');
    this.#partial = chunk[end - 1] === LF ? '' : line;
    const tidy = this.#partial === '' ? this.#followLine(line, phase) : '';
    return tidy === piece ? end : this.#replace(chunk, at, end, tidy);
  }

  /** Returns the line as undici is to see it. */
  #followLine(line: string, phase: 'size' | 'chunk-end' | 'trailers'): string {
    const isBlank = /^\s*$/.test(line);
    if (phase === 'trailers') {
      if (isBlank) this.#state = IDLE;
      return '';
    }
    if (!line.endsWith('\r\n') || (phase === 'chunk-end' ? line.length > 2 : /^\s|[ \t]\r/.test(line)))
      this.#isSound = false;
    if (phase === 'chunk-end') {
      if (!isBlank) throw protocolError('A chunk of the body is longer than its size line says.');
      this.#state = { phase: 'size' };
      return '\r\n';
    }
    if (isBlank) return '';
    const [, digits] = CHUNK_SIZE.exec(line) ?? [];
    if (digits === undefined)
      throw protocolError(`The body is said to be chunked, but ${quoted(line)} is not the size of a chunk.`);
    const size = Number.parseInt(digits, 16);
    this.#state = size > 0 ? { phase: 'chunk', remaining: size } : { phase: 'trailers' };
    // The body is whole at its last chunk, whatever becomes of the trailers.
    return size > 0 ? `${digits}\r\n` : '0\r\n\r\n';
  }

  /** Has undici read `text` in place of a range of the chunk. Returns the range's end. */
  #replace(chunk: Buffer, from: number, to: number, text = ''): number {
    if (from > this.#passFrom)
      this.#out.push(from - this.#passFrom === chunk.length ? chunk : chunk.subarray(this.#passFrom, from));
    if (text !== '') this.#out.push(Buffer.from(text, 'latin1'));
    this.#passFrom = to;
    return to;
  }

  #count(bytes: number): void {
    this.#headerBytes += bytes;
    if (this.#headerBytes > MAX_HEADER_BYTES)
      throw protocolError(`The response headers are larger than ${MAX_HEADER_BYTES / KiB} KiB.`);
  }
}
