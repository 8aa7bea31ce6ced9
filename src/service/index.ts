export { startService } from './service.js';
