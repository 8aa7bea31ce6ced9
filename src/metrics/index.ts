export { Metrics, type Stats } from './metrics.js';
