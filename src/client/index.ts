export { Fetchyard } from './client.js';
export { type Call, Connection, FetchyardError, linesOf } from './connection.js';
