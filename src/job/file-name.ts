// A file's name follows from its request alone, so it is the same on every run. A URL that any file
// system can spell exactly becomes host/path. Any other gets a digest, which keeps it apart from the rest.

import { createHash } from 'node:crypto';
import { unescape as percentDecode } from 'node:querystring';
import { extension } from 'mime-types';
import type { Job } from './job.js';

const MAX_NAME_BYTES = 100;
const MAX_FOLDER_LENGTH = 120;
const PLAIN_NAME = /^[a-z\d_][a-z\d._+-]*$/;
const EXTENSION = /(?:\.tar)?\.\d?[a-z][a-z\d]{0,7}$/i;
/** What Windows refuses in a name. */
const UNPORTABLE =
  /[<>:"/\\|?*\p{Cc}\p{Cs}]|[. ]$|^(?:con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]|conin\$|conout\$) *(?:\.|$)/iu;

export function isPortablePath(path: string): boolean {
  const isPortable = (name: string): boolean =>
    name !== '' && !UNPORTABLE.test(name) && Buffer.byteLength(name) <= 230;
  return Buffer.byteLength(path) <= 800 && path.split('/').every(isPortable);
}

export function fileNameOf(job: Job, contentType: string | undefined): string {
  const { options, method, body } = job.settings;
  if (options.saveAs !== undefined) return options.saveAs;
  const url = new URL([job.target].flat().find((address) => typeof address === 'string') as string);
  const segments = url.pathname.split('/').slice(1);
  const last = segments.pop() as string;
  const port = url.port || (url.protocol === 'http:' ? '80' : '');
  const host = portable(url.hostname).replace(/_/g, '-') + (port && `_${port}`);
  // No folder may look like a file, or /a.b and /a.b/c would want the same name.
  const folders = segments.map((segment) => portable(segment).toLowerCase().replace(EXTENSION, '$&_'));
  const isShallow = [host, ...folders].join('/').length <= MAX_FOLDER_LENGTH;
  const folder = isShallow ? [host, ...folders].join('/') : host;
  const name = portable(last || 'index');
  const isExact =
    method === 'GET' &&
    url.search === '' &&
    isShallow &&
    host.startsWith(url.hostname) &&
    folders.join('/') === segments.join('/') &&
    name === last &&
    EXTENSION.test(name) &&
    [...segments, last].every((segment) => PLAIN_NAME.test(segment));
  if (isExact) return `${folder}/${name}`;
  const added = EXTENSION.test(name) ? '' : `.${extension(contentType ?? '') || 'bin'}`;
  return markedWith(
    `${folder}/${name}${added}`,
    [method, url.origin, url.pathname, url.search, body].join(' '),
  );
}

/** The name, with a digest of `identity` before its extension. */
export function markedWith(name: string, identity: string): string {
  const digest = createHash('sha256').update(identity).digest().readBigUInt64BE().toString(36).slice(-12);
  const end = EXTENSION.exec(name)?.index ?? name.length;
  return `${name.slice(0, end)}~${digest}${name.slice(end)}`;
}

function portable(segment: string): string {
  const name =
    percentDecode(segment)
      .normalize()
      .replace(/[^\p{L}\p{M}\p{N}._+-]|^[.-]|\.$/gu, '_') || '_';
  const ending = EXTENSION.exec(name)?.[0] ?? '';
  const stem = Buffer.from(name.slice(0, name.length - ending.length))
    .subarray(0, MAX_NAME_BYTES)
    .toString();
  const short = stem.replace(/[\ufffd.]$/, '_') + ending;
  return UNPORTABLE.test(short) ? `_${short}` : short;
}

/** The same for names that Windows or macOS would take for one. */
export function foldName(name: string): string {
  return name.normalize().toLowerCase();
}
