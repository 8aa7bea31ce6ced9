export { ApiServer } from './server.js';
