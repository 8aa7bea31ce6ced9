// Who may call. With keys, those who hold one. Without, anyone who can reach the port, except a
// web page: a browser would let any site post here, and by rebinding DNS read the answer too.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import { isLoopback, Refusal } from '../job/index.js';
import type { ApiSettings } from './route.js';

/** Throws a Refusal. */
export type AccessCheck = (request: IncomingMessage) => void;

export function accessCheck(settings: ApiSettings): AccessCheck {
  return settings.apiKeys.length > 0 ? keyCheck(settings.apiKeys) : browserCheck(settings);
}

function keyCheck(keys: readonly string[]): AccessCheck {
  // Digests are all one length, so comparing them gives away neither a key's length nor its start.
  const digestOf = (key: string): Buffer => createHash('sha256').update(key).digest();
  const digests = keys.map(digestOf);
  return ({ headers }) => {
    const offered = /^bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
    if (offered === undefined) {
      throw new Refusal(
        'unauthorized',
        'This server needs an API key. Send it as "Authorization: Bearer KEY".',
      );
    }
    const digest = digestOf(offered);
    if (digests.filter((known) => timingSafeEqual(known, digest)).length === 0) {
      throw new Refusal('unauthorized', 'That API key is not one that this server knows.');
    }
  };
}

function browserCheck({ listen, allowedHosts }: ApiSettings): AccessCheck {
  const names = new Set([listen, ...allowedHosts].map((name) => name.toLowerCase()));
  const isExposed = !isLoopback(listen);
  let lastGoodHost = 'localhost';
  return ({ headers }) => {
    const { host = 'localhost', origin, 'sec-fetch-site': site = 'none' } = headers;
    if (host !== lastGoodHost) {
      const name = host
        .toLowerCase()
        .replace(/:\d*$/, '')
        .replace(/^\[(.*)\]$/, '$1');
      if (!isLoopback(name) && !names.has(name) && !(isExposed && isIP(name))) {
        const way = 'Add it to server.allowedHosts, or set an API key.';
        throw new Refusal(
          'forbidden',
          `This server has no API key, so it does not answer to the name "${name}". ${way}`,
        );
      }
      lastGoodHost = host;
    }
    const isOwnOrigin = origin === undefined || origin === `http://${host}` || origin === `https://${host}`;
    if (!isOwnOrigin || (site !== 'none' && site !== 'same-origin')) {
      throw new Refusal(
        'forbidden',
        'This server has no API key, so it refuses requests made by other web sites.',
      );
    }
  };
}
