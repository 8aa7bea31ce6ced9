// How a table's row, or a JSON record, becomes a job.
import {
  detailed,
  invalidInput,
  type JobOptions,
  type JobSpec,
  jobSchema,
  type RowOptions,
  specOf,
  specOfUrl,
  unusable,
  validate,
  withoutMarks,
} from '../job/index.js';
import { namesOf, RowTemplate, valueIn } from './row-template.js';

const MAX_COLUMNS = 1000;

export interface ListRecord {
  /** None if the template has the URL. */
  url: string | undefined;
  urlField: string | undefined;
  ref: string | undefined;
  /** Only made if they are needed. */
  fields(): Record<string, unknown>;
  /** Why it must not be sent. */
  fault?: string | undefined;
  line: number;
}

export class RecordReader {
  /** The names of those that have been kept so far. */
  readonly columns: string[] = [];
  readonly template: RowTemplate | undefined;
  readonly #options: RowOptions;
  readonly #known = new Set<string>();
  #hasBegun = false;

  constructor(options: RowOptions, defaults: JobOptions) {
    this.#options = options;
    this.template = options.template && new RowTemplate(options.template, defaults);
  }

  /** Whether the fields of JSON objects are data, and not those of jobs. */
  get takesJson(): boolean {
    const { column, keepColumns, template } = this.#options;
    return column !== undefined || keepColumns === true || template !== undefined;
  }

  get needsUrl(): boolean {
    return !this.template?.hasUrl;
  }

  /** Fixes their order, which an object would not keep for names that are numbers. */
  expectColumns(names: readonly string[]): void {
    for (const name of this.#options.keepColumns ? names : []) {
      if (this.#known.size < MAX_COLUMNS && this.#known.size < this.#known.add(name).size)
        this.columns.push(name);
    }
  }

  specOf({ url, urlField, ref, fields, fault, line }: ListRecord): JobSpec {
    const { keepColumns } = this.#options;
    if (!keepColumns && !this.template)
      return fault ? { target: unusable(url ?? '', fault), ref } : specOfUrl(url ?? '', ref);
    const record = fields();
    const others = Object.entries(record).filter(([name]) => name !== urlField);
    const meta = keepColumns && { meta: withoutMarks(Object.fromEntries(others)) };
    const filled = this.template?.fill(record, line);
    this.expectColumns(others.map(([name]) => name));
    const input = { ...(url !== undefined && { url }), ref, ...meta, ...filled?.job };
    const spec = specOf(validate(jobSchema, input, this.template ? 'The template' : 'The row', line));
    const why = fault ?? filled?.fault;
    return why ? { ...detailed(spec), target: unusable(String(input.url), why) } : spec;
  }

  specOfJson(value: unknown, line: number): JobSpec {
    if (typeof value === 'string' && this.needsUrl)
      return this.specOfJson({ [this.#options.column ?? 'url']: value }, line);
    if (typeof value !== 'object' || value === null || Array.isArray(value))
      throw invalidInput('A record must be a JSON object.', line);
    const record = value as Record<string, unknown>;
    const urlField = this.needsUrl ? (this.#options.column ?? 'url') : undefined;
    const url = urlField && valueIn(record, urlField);
    if (urlField && url === undefined && !this.#hasBegun)
      throw invalidInput(
        `No field is named "${urlField}". Say which holds the URL with column=NAME. The fields are: ${namesOf(record)}.`,
        line,
      );
    this.#hasBegun = true;
    const ref = [record.ref, record.id].find((id) => typeof id === 'string' || typeof id === 'number');
    return this.specOf({
      url: urlField && (typeof url === 'string' ? url : ''),
      urlField,
      ref: withoutMarks(ref)?.toString(),
      fields: () => record,
      line,
    });
  }
}
