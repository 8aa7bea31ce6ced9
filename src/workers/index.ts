export { asUtf8Text } from './body/charset.js';
export { DirectTransport } from './direct-transport.js';
export { isShortage } from './exchange-error.js';
export { isEgressRule } from './net/address-guard.js';
export { type DefaultProxy, defaultProxyOf, PROXY_SCHEMES } from './net/default-proxy.js';
export { contextOf, issuersIn } from './net/tls.js';
export { ThreadTransport } from './thread-transport.js';
export {
  type DownloadTarget,
  type ExchangeHandle,
  type ExchangeListener,
  type ExchangeRequest,
  type ExchangeResult,
  type Fault,
  type HostSettings,
  isRedirect,
  type TlsSettings,
  type Transport,
  type WayOut,
} from './transport.js';
