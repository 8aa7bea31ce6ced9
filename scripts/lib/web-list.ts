import { chance } from './random.js';

export type SiteKind = 'good' | 'hangs' | 'refuses' | 'redirects';

export interface WebList {
  /** In the order of the list. */
  pages: { site: number; path: string }[];
  sites: { kind: SiteKind; pages: number }[];
  /** What the default limit of 10 a second allows for the busiest site that answers, after its opening burst. */
  idealMs: number;
}

export const WEB_ANSWER_MS = 300;

/** A list as a crawl or a dataset gives it: site sizes fall off as a power law, and some sites are dead. */
export function webList(pageCount = 12_000, siteCount = 4000): WebList {
  const weights = Array.from({ length: siteCount }, (_, site) => 1 / (site + 1));
  const perWeight = (pageCount - siteCount) / weights.reduce((sum, weight) => sum + weight);
  let owed = 0;
  const sites = weights.map((weight, site) => {
    const extra = Math.round(owed + weight * perWeight);
    owed += weight * perWeight - extra;
    return { kind: kindOf(site), pages: 1 + extra };
  });
  const pages = sites
    .flatMap(({ pages: count }, site) =>
      Array.from({ length: count }, (_, n) => ({ site, path: `/${site}/${n}` })),
    )
    .map((page) => ({ page, place: chance(page.path) }))
    .sort((a, b) => a.place - b.place)
    .map(({ page }) => page);
  // A redirect stays on its site, and so takes two of its requests.
  const busiest = Math.max(
    ...sites.map(({ kind, pages }) => pages * { good: 1, redirects: 2, hangs: 0, refuses: 0 }[kind]),
  );
  return { pages, sites, idealMs: (busiest - 10) * 100 + WEB_ANSWER_MS };
}

/** One in twenty hangs, the second largest among them. One in twenty refuses, and one in ten redirects. */
function kindOf(site: number): SiteKind {
  return site % 20 === 1 ? 'hangs' : site % 20 === 2 ? 'refuses' : site % 10 === 3 ? 'redirects' : 'good';
}
