export { readHostSettings } from './host-settings.js';
export {
  checkExposure,
  decodeTextFile,
  type Flags,
  loadConfig,
  parseConfig,
  readSwitch,
} from './load-config.js';
export { socketBudget } from './open-files.js';
export { OVERRIDES, type Override, variableOf } from './overrides.js';
export type { Config } from './schema.js';
