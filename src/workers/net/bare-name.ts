/** A URL's host name without the brackets of an IPv6 address, or a final dot. */
export function bareName(hostname: string): string {
  return hostname.replace(/^\[|[\].]$/g, '');
}
