// Decides which addresses may be dialled. Pure: the dialer brings it what a name resolved to.
import ipaddr from 'ipaddr.js';
import { normaliseHostPattern } from '../../job/index.js';

type Ip = ipaddr.IPv4 | ipaddr.IPv6;
type Range = [Ip, number];

export interface GuardSettings {
  allowPrivate: boolean;
  allow: readonly string[];
  deny: readonly string[];
}

/** Metadata services that sit in otherwise private or public ranges. */
const METADATA: readonly Range[] = [
  '100.100.100.200/32',
  '168.63.129.16/32',
  '192.0.0.192/32',
  'fd00:ec2::/32',
  'fd20:ce::254/128',
].map((cidr) => ipaddr.parseCIDR(cidr));

/** IPv6 ranges that lead to an IPv4 address, with the byte at which that address starts. */
const IPV4_CARRIERS: readonly (readonly [Range, number])[] = (
  [
    ['::ffff:0:0/96', 12],
    ['::ffff:0:0:0/96', 12],
    ['::/96', 12],
    ['64:ff9b::/96', 12],
    ['2002::/16', 2],
  ] as const
).map(([cidr, offset]) => [ipaddr.parseCIDR(cidr), offset]);

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3');

const PRIVATE_RANGES: Readonly<Record<string, string>> = {
  loopback: 'loopback',
  private: 'private',
  carrierGradeNat: 'carrier-grade NAT',
  uniqueLocal: 'unique-local',
};

export class AddressGuard {
  readonly #allowPrivate: boolean;
  readonly #allow: RuleList;
  readonly #deny: RuleList;

  constructor({ allowPrivate, allow, deny }: GuardSettings) {
    this.#allowPrivate = allowPrivate;
    this.#allow = new RuleList(allow);
    this.#deny = new RuleList(deny);
  }

  /**
   * Why the address may not be dialled for the host with these patterns, or undefined if it may.
   * Without an address, only the name is judged.
   */
  objection(hostPatterns: readonly string[], address?: string): string | undefined {
    const written = address === undefined ? undefined : ipaddr.parse(address);
    const ip = written && destinationOf(written);
    const forms = written && ip ? [written, ip] : [];
    if (this.#deny.matches(hostPatterns, forms)) return `${address ?? 'The host'} matches egress.deny.`;
    if (!ip || this.#allow.matches(hostPatterns, forms)) return undefined;

    const onlyByAllow = 'Only an entry in egress.allow opens it; --allow-private does not.';
    if (METADATA.some((range) => isInRange(ip, range)))
      return `${address} is a cloud metadata address. ${onlyByAllow}`;
    const range = ip.range();
    if (range === 'unicast' && (ip.kind() === 'ipv4' || isInRange(ip, GLOBAL_IPV6))) return undefined;
    const privateKind = PRIVATE_RANGES[range];
    if (!privateKind) {
      return `${address} is a ${range === 'linkLocal' ? 'link-local' : 'reserved'} address. ${onlyByAllow}`;
    }
    if (this.#allowPrivate) return undefined;
    return `${address} is a ${privateKind} address. To fetch it, start Fetchyard with --allow-private or list it in egress.allow.`;
  }
}

export function isEgressRule(text: string): boolean {
  return parseRange(text) !== undefined || normaliseHostPattern(text) !== undefined;
}

class RuleList {
  readonly #ranges: Range[] = [];
  readonly #patterns = new Set<string>();

  constructor(rules: readonly string[]) {
    for (const rule of rules) {
      const range = parseRange(rule);
      if (range) this.#ranges.push(range);
      else this.#patterns.add(normaliseHostPattern(rule) ?? rule);
    }
  }

  matches(hostPatterns: readonly string[], ips: readonly Ip[]): boolean {
    return (
      hostPatterns.some((pattern) => this.#patterns.has(pattern)) ||
      ips.some((ip) => this.#ranges.some((range) => isInRange(ip, range)))
    );
  }
}

function parseRange(text: string): Range | undefined {
  if (ipaddr.isValidCIDR(text)) return ipaddr.parseCIDR(text);
  const bare = text.replace(/^\[(.*)\]$/, '$1');
  if (!ipaddr.isValid(bare)) return undefined;
  const ip = ipaddr.process(bare);
  return [ip, ip.kind() === 'ipv4' ? 32 : 128];
}

function isInRange(ip: Ip, [network, bits]: Range): boolean {
  return ip.kind() === network.kind() && ip.match(network, bits);
}

function destinationOf(ip: Ip): Ip {
  const range = ip.range();
  if (range === 'loopback' || range === 'unspecified') return ip;
  const offset = IPV4_CARRIERS.find(([carrier]) => isInRange(ip, carrier))?.[1];
  return offset === undefined ? ip : ipaddr.fromByteArray(ip.toByteArray().slice(offset, offset + 4));
}
