const HARMLESS = /^(?:accept(?:-.*)?|user-agent|range)$/;

/** The headers that may follow a job to another origin: any of the rest could be a credential. */
export function harmlessHeaders(headers: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => HARMLESS.test(name)));
}
