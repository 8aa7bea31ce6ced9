export { isEgressRule } from './address-guard.js';
export { DirectTransport } from './direct-transport.js';
export { ThreadTransport } from './thread-transport.js';
export {
  type ExchangeHandle,
  type ExchangeListener,
  type ExchangeResult,
  type Failure,
  isRedirect,
  type Transport,
  type WayOut,
} from './transport.js';
