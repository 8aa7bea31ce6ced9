// What is POSTed to a batch's receivers, in the form of Standard Webhooks.

import { createHmac } from 'node:crypto';
import { KiB } from '../../job/index.js';
import { type Delivery, headsWithin, type Store } from '../../store/index.js';
import { statusOf } from '../status.js';

const GROUP_RESULTS = 500;
/** The rest of 512 KiB is for each result's `seq`, and for what surrounds them. */
const GROUP_BYTES = 500 * KiB;

export interface Message {
  id: string;
  body: string;
  /** For results, the last `seq` among them. */
  through?: number;
}

/** A message that has yet to be read from the store. */
export interface Draft {
  bytes: number;
  /** Whether it could be sent as several smaller ones. */
  isDivisible: boolean;
  write(): Promise<Message>;
}

export async function draftOf(store: Store, { batch, channel }: Delivery): Promise<Draft> {
  if (channel === 'callback') {
    const body = JSON.stringify({
      ...statusOf(batch, batch.finishedAt as number),
      callback: undefined,
      push: undefined,
    });
    return { bytes: body.length, isDivisible: false, write: async () => ({ id: `msg_${batch.id}`, body }) };
  }
  const after = batch.push?.delivered ?? 0;
  const heads = headsWithin(
    await store.resultHeads(batch.key, 'completion', after, GROUP_RESULTS),
    batch.push?.groupBytes ?? GROUP_BYTES,
  );
  async function write(): Promise<Message> {
    const lines = await store.resultLines(
      batch.key,
      heads.map(({ seq }) => seq),
    );
    const results = lines.map(
      (line, at) => `{"seq":${after + at + 1},${Buffer.concat(line).subarray(1, -1)}`,
    );
    const through = after + lines.length;
    return {
      id: `msg_${batch.id}_${after + 1}_${through}`,
      body: `{"batch":"${batch.id}","results":[${results.join()}]}`,
      through,
    };
  }
  return { bytes: heads.reduce((sum, { size }) => sum + size, 0), isDivisible: heads.length > 1, write };
}

export function keyOf(secret: string): Buffer {
  return Buffer.from(secret.replace(/^whsec_/, ''), 'base64');
}

export function headersOf(
  { id, body }: Message,
  secret: string | undefined,
  now: number,
): Record<string, string> {
  const seconds = Math.floor(now / 1000);
  return {
    'content-type': 'application/json',
    'webhook-id': id,
    'webhook-timestamp': String(seconds),
    ...(secret && {
      'webhook-signature': `v1,${createHmac('sha256', keyOf(secret)).update(`${id}.${seconds}.`).update(body).digest('base64')}`,
    }),
  };
}
