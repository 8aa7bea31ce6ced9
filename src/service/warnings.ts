// Settings that are allowed, but are seldom what was meant.
import { keyOf } from '../batches/index.js';
import type { Config } from '../config/index.js';
import { neverMatches } from '../job/index.js';

const MIN_SECRET_BYTES = 24;

export function warningsAbout({ callbacks: { secret }, egress, limits, hosts }: Config): string[] {
  const patterns = {
    'egress.allow': egress.allow,
    'egress.deny': egress.deny,
    'limits.hosts': Object.keys(limits.hosts),
    hosts: Object.keys(hosts),
  };
  const warnings = Object.entries(patterns).flatMap(([setting, written]) =>
    written
      .filter(neverMatches)
      .map(
        (pattern) =>
          `${JSON.stringify(pattern)} in ${setting} matches no host. Write example.com, example.com:8443 or *.example.com.`,
      ),
  );
  if (secret !== undefined && keyOf(secret).length < MIN_SECRET_BYTES)
    warnings.push(
      `The callback secret is shorter than the ${MIN_SECRET_BYTES} bytes that Standard Webhooks asks for. Make one with: echo "whsec_$(openssl rand -base64 32)"`,
    );
  return warnings;
}
