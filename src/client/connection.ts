/** The server refused a request. A job that fails is not an error: it is a result with `ok: false`. */
export class FetchyardError extends Error {
  override readonly name = 'FetchyardError';
  readonly status: number;
  /** The problem's stable code, such as `invalid_input` or `queue_full`. */
  readonly code: string;

  constructor(status: number, code: string, message: string) {
    super(message);
    this.status = status;
    this.code = code;
  }
}

export interface Call {
  method?: string;
  query?: Record<string, unknown>;
  headers?: Record<string, string>;
  body?: string | AsyncIterable<Uint8Array>;
  signal?: AbortSignal;
}

type Dispatcher = NonNullable<RequestInit['dispatcher']>;

/** The process's own dispatcher, without its 300 s limit on an answer. A job's deadline may be far longer. */
const PATIENT = {
  dispatch: (options, handler) =>
    (Reflect.get(globalThis, Symbol.for('undici.globalDispatcher.1')) as Dispatcher).dispatch(
      { ...options, headersTimeout: 0 },
      handler,
    ),
} as Dispatcher;

/** A server's address and key. */
export class Connection {
  readonly #base: string;
  readonly #headers: Record<string, string>;

  constructor(url: string, apiKey: string | undefined) {
    // "localhost:8080" parses, with "localhost" as its scheme, and would fail later without a reason.
    if (!/^https?:\/\//i.test(url)) throw new TypeError('url must start with http:// or https://.');
    this.#base = new URL(url).href.replace(/\/$/, '');
    this.#headers = apiKey ? { authorization: `Bearer ${apiKey}` } : {};
  }

  /** Rejects with a FetchyardError unless the status is 2xx and the answer could be Fetchyard's. */
  async call(path: string, { method, query = {}, headers, body, signal }: Call = {}): Promise<Response> {
    const search = queryString(query);
    const response = await fetch(`${this.#base}${path}${search && `?${search}`}`, {
      method: method ?? (body === undefined ? 'GET' : 'POST'),
      headers: { ...this.#headers, ...headers },
      body,
      duplex: 'half',
      // Being ready to follow a redirect would mean keeping a copy of all that is uploaded.
      redirect: 'error',
      signal,
      dispatcher: PATIENT,
    }).then((answer) => endingWith(signal, answer));
    const type = response.headers.get('content-type') ?? '';
    if (
      response.status === 204 ||
      (response.ok && /^application\/(?:json|x-ndjson|octet-stream)\b/.test(type))
    )
      return response;
    if (response.ok || type !== 'application/problem+json') {
      await response.body?.cancel();
      const message = `${this.#base} answered ${response.status}, and not as Fetchyard would. Check the URL.`;
      throw new FetchyardError(response.status, 'unexpected_response', message);
    }
    const { code, detail } = (await response.json()) as { code: string; detail: string };
    throw new FetchyardError(response.status, code, detail);
  }

  async json<Body>(path: string, call?: Call): Promise<Body> {
    return (await (await this.call(path, call)).json()) as Body;
  }
}

/** With `redirect: 'error'`, Node's fetch stops following its signal at the first garbage collection after the headers. */
function endingWith(signal: AbortSignal | undefined, response: Response): Response {
  if (!signal || !response.body) return response;
  return new Response(response.body.pipeThrough(new TransformStream(), { signal }), response);
}

export function queryString(query: Record<string, unknown>): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  const spell = (value: unknown): string =>
    typeof value === 'object' && !Array.isArray(value) ? JSON.stringify(value) : String(value);
  return String(new URLSearchParams(given.map(([name, value]): [string, string] => [name, spell(value)])));
}

/** The lines of a response, without the empty ones. Throws if it stops in the middle of one. */
export async function* linesOf({ body }: Response): AsyncIterable<string> {
  const decoder = new TextDecoder();
  let rest = '';
  for await (const chunk of body ?? []) {
    const [first = '', ...others] = decoder.decode(chunk, { stream: true }).split('\n');
    const lines = [rest + first, ...others];
    rest = lines.pop() as string;
    for (const line of lines) if (line !== '') yield line;
  }
  if (rest !== '') throw new Error('The response stopped in the middle of a line.');
}
