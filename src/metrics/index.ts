export { Metrics, type Stats, type Totals } from './metrics.js';
