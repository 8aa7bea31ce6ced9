// The entry point of a thread that reads bodies. It answers its questions one at a time, in order.

import { on } from 'node:events';
import { type MessagePort, parentPort } from 'node:worker_threads';
import { findIn } from './findings.js';

const port = parentPort as MessagePort;
const questions = on(port, 'message');
port.postMessage(undefined);
for await (const [question] of questions) port.postMessage(await findIn(question));
