import { pipeline, Readable } from 'node:stream';
import busboy from 'busboy';
import { invalidInput, MAX_JOB_BYTES, messageOf, Refusal, typeOfList } from '../job/index.js';

export interface ListSource {
  bytes: AsyncIterable<Buffer>;
  contentType: string | undefined;
}

const ONE_PART =
  'A form upload holds one list and nothing else. Give options in the query, as ?timeoutMs=5000.';

/** The one part of a `multipart/form-data` body. Its bytes end only once the whole form has proved sound. */
export async function openFormUpload({ bytes, contentType }: ListSource): Promise<ListSource> {
  const form = attempt(() =>
    busboy({ headers: { 'content-type': contentType }, limits: { fieldSize: MAX_JOB_BYTES } }),
  );
  const finished = new Promise<unknown>((resolve) => pipeline(bytes, form, resolve));
  const part = await new Promise<{ content: Readable; type?: string } | undefined>((resolve) => {
    let parts = 0;
    const take = (content: Readable, type?: string): void => {
      // The form's own error says the same, and is the one reported.
      content.on('error', () => undefined);
      if (++parts === 1) resolve({ content, type });
      else form.destroy(invalidInput(ONE_PART));
    };
    form.on('file', (_name, content, { mimeType, filename }) =>
      take(content, typeOfList(filename) ?? mimeType),
    );
    form.on('field', (_name, value, { valueTruncated }) => {
      if (valueTruncated)
        form.destroy(new Refusal('too_large', 'A form field is at most 1 MiB. Send it as a file.'));
      else take(Readable.from([Buffer.from(value ?? '')]));
    });
    void finished.then(() => resolve(undefined));
  });

  async function* content(): AsyncIterable<Buffer> {
    let failure: unknown;
    try {
      if (part) yield* part.content;
    } catch (error) {
      failure = error;
    }
    failure = (await finished) ?? failure;
    if (failure) throw refusalOf(failure);
  }
  return { bytes: content(), contentType: part?.type };
}

function attempt<Result>(work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    throw refusalOf(error);
  }
}

function refusalOf(error: unknown): Refusal {
  return error instanceof Refusal ? error : invalidInput(`The form upload is broken: ${messageOf(error)}.`);
}
