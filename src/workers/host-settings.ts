import { RecentMap } from '../base/index.js';
import { mergeHeaders, patternsMatching } from '../job/index.js';
import type { HostSettings } from './transport.js';

const MAX_CACHED_ORIGINS = 10_000;

/** The `hosts` section, by origin. Where several patterns match, the more specific wins, setting by setting. */
export class HostSettingsTable {
  #byPattern = new Map<string, HostSettings>();
  readonly #byOrigin = new RecentMap<string, HostSettings | undefined>(MAX_CACHED_ORIGINS);

  constructor(hosts: Readonly<Record<string, HostSettings>>) {
    this.replace(hosts);
  }

  replace(hosts: Readonly<Record<string, HostSettings>>): void {
    this.#byPattern = new Map(Object.entries(hosts));
    this.#byOrigin.clear();
  }

  of(origin: string): HostSettings | undefined {
    if (this.#byPattern.size === 0) return undefined;
    if (!this.#byOrigin.has(origin)) {
      const matches = patternsMatching(origin).flatMap((pattern) => this.#byPattern.get(pattern) ?? []);
      this.#byOrigin.set(origin, matches.length > 0 ? matches.reduceRight(overlay) : undefined);
    }
    return this.#byOrigin.get(origin);
  }
}

function overlay(general: HostSettings, specific: HostSettings): HostSettings {
  return {
    headers: mergeHeaders(general.headers, specific.headers),
    tls: (general.tls ?? specific.tls) && { ...general.tls, ...specific.tls },
  };
}
