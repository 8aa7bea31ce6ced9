import { z } from 'zod';
import { childRuleSchema, childrenSchema, jobOptionsSchema, jobSchema } from '../job/index.js';
import { type Content, type Route, sendJson } from './route.js';
import { batchSchema, hostSchema, poolSchema, problemSchema, resultSchema, ruleSchema } from './schemas.js';

const NAMED_SCHEMAS: Record<string, z.ZodType> = {
  Job: jobSchema,
  JobOptions: jobOptionsSchema,
  ChildRule: childRuleSchema,
  Children: childrenSchema,
  Result: resultSchema,
  Batch: batchSchema,
  Pool: poolSchema,
  Host: hostSchema,
  Rule: ruleSchema,
  Problem: problemSchema,
};

const PROBLEM = {
  description: 'Refused. The code is stable.',
  content: { 'application/problem+json': problemSchema },
};

/** Describes these routes and itself. */
export function openApiRoute(routes: readonly Route[], version: string): Route {
  let document: object | undefined;
  const route: Route = {
    method: 'get',
    path: '/openapi.json',
    id: 'getOpenApi',
    summary: 'This document.',
    responses: { 200: { description: 'OpenAPI 3.1.', content: { 'application/json': z.looseObject({}) } } },
    handle(_request, response) {
      document ??= describe([...routes, route], version);
      sendJson(response, document);
    },
  };
  return route;
}

function describe(routes: readonly Route[], version: string): object {
  const registry = z.registry<{ id: string }>();
  for (const [id, schema] of Object.entries(NAMED_SCHEMAS)) registry.add(schema, { id });
  const uri = (id: string): string => `#/components/schemas/${id}`;

  function describeContent(content: Content | undefined, name: string): object | undefined {
    const entries = Object.entries(content ?? {}).map(([type, schema], at) => {
      if (schema && !registry.has(schema)) registry.add(schema, { id: at === 0 ? name : `${name}${at + 1}` });
      return [
        type,
        { schema: schema ? { $ref: uri(registry.get(schema)?.id as string) } : { type: 'string' } },
      ];
    });
    return content && Object.fromEntries(entries);
  }

  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) {
    const { method, id, summary, isOpen, body } = route;
    const name = id.replace(/^./, (initial) => initial.toUpperCase());
    const responses = Object.entries({ ...route.responses, default: PROBLEM }).map(
      ([status, { description, content }]) => [
        status,
        { description, content: describeContent(content, `${name}Response`) },
      ],
    );
    const path = route.path.replace(/:(\w+)/g, '{$1}');
    paths[path] ??= {};
    paths[path][method] = {
      operationId: id,
      summary,
      security: isOpen ? [] : undefined,
      parameters: parametersOf(route),
      requestBody: body && { required: true, content: describeContent(body, `${name}Request`) },
      responses: Object.fromEntries(responses),
    };
  }

  const { schemas } = z.toJSONSchema(registry, { uri });
  return {
    openapi: '3.1.0',
    info: { title: 'Fetchyard', version, summary: 'A job queue and load balancer for HTTP fetches.' },
    security: [{ apiKey: [] }, {}],
    paths,
    components: {
      securitySchemes: { apiKey: { type: 'http', scheme: 'bearer' } },
      schemas: Object.fromEntries(
        Object.entries(schemas).map(([id, { $id, $schema, ...schema }]) => [id, schema]),
      ),
    },
  };
}

function parametersOf({ path, query, headers = {} }: Route): object[] {
  const text = { type: 'string' };
  const fields = query ? (z.toJSONSchema(query, { io: 'input' }).properties ?? {}) : {};
  return [
    ...[...path.matchAll(/:(\w+)/g)].map(([, name]) => ({ name, in: 'path', required: true, schema: text })),
    ...Object.entries(fields).map(([name, schema]) => ({
      name,
      in: 'query',
      description: Object(schema).description,
      explode: Object(schema).type === 'array' ? false : undefined,
      ...(Object(schema).type === 'object' ? { content: { 'application/json': { schema } } } : { schema }),
    })),
    ...Object.entries(headers).map(([name, description]) => ({
      name,
      in: 'header',
      description,
      schema: text,
    })),
  ];
}
