// Rules as the configuration and the API take them.

import type { z } from 'zod';
import {
  amount,
  closedObject,
  DAY_MS,
  flag,
  LIMIT_NAME,
  normaliseHostPattern,
  type RuleSettings,
  text,
  wholeNumber,
} from '../job/index.js';

const bucket = {
  rate: amount().describe('Requests, or units of cost, for each period. 0 is no limit.'),
  periodMs: wholeNumber(1, 30 * DAY_MS).describe('The period that the rate is for. Default 1000.'),
  burst: wholeNumber(1, 1e9).describe("How much may go at once after a lull. Default: one second's worth."),
};
const concurrency = wholeNumber(0, 1e6).describe('Requests in flight. 0 is no limit.');

function ruleOf(shape: z.ZodRawShape): z.ZodType<RuleSettings> {
  return closedObject(shape)
    .partial()
    .refine(({ rate, periodMs }) => periodMs === undefined || rate !== undefined, {
      error: 'given a rate to go with its periodMs',
    });
}

export const RULE_SCHEMAS = {
  global: ruleOf(bucket),
  hosts: ruleOf({
    ...bucket,
    concurrency,
    shared: flag().describe('One bucket for all the hosts that match.'),
  }),
  named: ruleOf({ ...bucket, concurrency }),
};

export const PATTERN_SCHEMAS = {
  hosts: text().refine((pattern) => normaliseHostPattern(pattern) !== undefined, {
    error: 'a host such as api.example.com, api.example.com:8443 or *.example.com',
  }),
  named: text().refine((pattern) => LIMIT_NAME.test(pattern.replace(/\*$/, 'x')), {
    error: 'a name such as tokens, or the start of many such as "tenant:*"',
  }),
};
