// The entry point of a thread that reads bodies. It answers its questions one at a time, in order.

import { on } from 'node:events';
import { getPriority, setPriority } from 'node:os';
import { type MessagePort, parentPort } from 'node:worker_threads';
import { findIn } from './findings.js';

const PRIORITY = 5;

// On Linux this is the thread's own priority, which lets the server go first when cores are few.
if (process.platform === 'linux' && getPriority() < PRIORITY) setPriority(PRIORITY);

const port = parentPort as MessagePort;
const questions = on(port, 'message');
port.postMessage(undefined);
for await (const [question] of questions) port.postMessage(await findIn(question));
