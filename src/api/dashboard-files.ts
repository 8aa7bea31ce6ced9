import type { ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import express, { type Router } from 'express';

/** By way of the package's root, so that it is the built page from `src` as from `dist`. */
const PAGE = fileURLToPath(new URL('../../dist/dashboard', import.meta.url));

const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

/** The page holds no data, so it needs no key. It asks for one when the API does. */
export function dashboardFiles(): Router {
  const setHeaders = (response: ServerResponse): void => {
    response.setHeader('content-security-policy', CONTENT_SECURITY_POLICY);
    response.setHeader('referrer-policy', 'no-referrer');
  };
  const charts = dirname(createRequire(import.meta.url).resolve('uplot'));
  return express
    .Router()
    .use(express.static(PAGE, { setHeaders, redirect: false }))
    .use('/uplot', express.static(charts, { setHeaders, redirect: false }));
}
