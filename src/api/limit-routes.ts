import type { Request } from 'express';
import { z } from 'zod';
import { normaliseHostPattern, RULE_KINDS, type RuleKind, validate } from '../job/index.js';
import { PATTERN_SCHEMAS, RULE_SCHEMAS } from '../ratelimit/index.js';
import { readJsonBody } from './request-body.js';
import { type ApiContext, json, type Route, sendJson } from './route.js';
import { ruleSchema } from './schemas.js';

const PATHS = { hosts: { parameter: 'pattern', id: 'Host' }, named: { parameter: 'name', id: 'Named' } };

export function limitRoutes(context: ApiContext): Route[] {
  const { rules } = context;

  function routesFor(kind: RuleKind): Route[] {
    const { parameter, id } = PATHS[kind];
    const path = `/v1/limits/${kind}/:${parameter}`;
    const patternOf = (request: Request): string => {
      const pattern = validate(PATTERN_SCHEMAS[kind], request.params[parameter], `The ${parameter}`);
      return kind === 'hosts' ? (normaliseHostPattern(pattern) as string) : pattern;
    };
    return [
      {
        method: 'put',
        path,
        id: `set${id}Limit`,
        summary:
          "Set a rule, over the configuration's. It applies at once on every node, and survives a restart.",
        body: { 'application/json': RULE_SCHEMAS[kind] },
        responses: { 200: json('The rule now in force.', ruleSchema) },
        async handle(request, response) {
          const pattern = patternOf(request);
          const settings = await readJsonBody(
            context,
            request,
            RULE_SCHEMAS[kind],
            '{"rate": 5, "concurrency": 2}',
          );
          sendJson(response, await rules.set(kind, pattern, settings));
        },
      },
      {
        method: 'delete',
        path,
        id: `remove${id}Limit`,
        summary: "Remove a rule that was set here. The configuration's applies again.",
        responses: { 204: { description: 'Removed.' } },
        async handle(request, response) {
          await rules.remove(kind, patternOf(request));
          response.status(204).end();
        },
      },
    ];
  }

  return [
    {
      method: 'get',
      path: '/v1/limits',
      id: 'listLimits',
      summary: 'The rules in force, and where each comes from.',
      responses: {
        200: json(
          'The rules.',
          z.object({ global: ruleSchema, hosts: z.array(ruleSchema), named: z.array(ruleSchema) }),
        ),
      },
      handle: (_request, response) => sendJson(response, rules.listed),
    },
    ...RULE_KINDS.flatMap(routesFor),
  ];
}
