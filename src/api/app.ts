import express, { type Express, type RequestHandler } from 'express';
import type { ReplyChannel } from '../balancer/index.js';
import { Refusal } from '../job/index.js';
import { accessCheck } from './access.js';
import { batchRoutes } from './batch-routes.js';
import { dashboardFiles } from './dashboard-files.js';
import { fetchRoute } from './fetch-route.js';
import { limitRoutes } from './limit-routes.js';
import { openApiRoute } from './openapi.js';
import { operationsRoutes } from './operations-routes.js';
import { problemHandler } from './problems.js';
import { resultRoutes } from './result-routes.js';
import type { ApiContext } from './route.js';

export function createApp(context: ApiContext, waiting: Set<ReplyChannel>): Express {
  const app = express().disable('x-powered-by').disable('etag').disable('query parser');
  const checkAccess = accessCheck(context.settings);
  const routes = [
    fetchRoute(context, waiting),
    ...batchRoutes(context),
    ...resultRoutes(context),
    ...limitRoutes(context),
    ...operationsRoutes(context),
  ];
  routes.push(openApiRoute(routes, context.version));

  for (const { method, path, isOpen, handle } of routes) {
    app[method](path, (request, response) => {
      if (!isOpen) checkAccess(request);
      return handle(request, response);
    });
  }
  for (const path of new Set(routes.map((route) => route.path))) {
    const allowed = routes.filter((route) => route.path === path).map(({ method }) => method.toUpperCase());
    app.all(path, (request, response) => {
      checkAccess(request);
      response.setHeader('allow', allowed.join(', '));
      throw new Refusal(
        'method_not_allowed',
        `${path} takes ${allowed.join(' or ')}, not ${request.method}.`,
      );
    });
  }
  const notFound: RequestHandler = (request) => {
    checkAccess(request);
    throw new Refusal('not_found', 'There is no such route. /openapi.json lists those there are.');
  };
  return app.use(dashboardFiles(), notFound, problemHandler(context));
}
