export { isEgressRule } from './address-guard.js';
export { DirectTransport } from './direct-transport.js';
export { ThreadTransport } from './thread-transport.js';
export {
  type ExchangeHandle,
  type ExchangeListener,
  type ExchangeRequest,
  type ExchangeResult,
  isRedirect,
  type Transport,
  type WayOut,
} from './transport.js';
