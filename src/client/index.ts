export { Fetchyard, type ResultsOptions } from './client.js';
export { type Call, Connection, FetchyardError, linesOf, queryString } from './connection.js';
