import type { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { domainsOf, readCaFields } from '@keybound/spiffe';
import { Tag, type DerElement } from '@keybound/spiffe/der';
import ipaddr from 'ipaddr.js';
import { nameOf } from './ca-chain.js';

/** Why peers would refuse a certificate under `chain` for naming this DNS name or IP address. RFC 5280 4.2.1.10. */
export function exclusionOf(chain: readonly X509Certificate[], host: string): string | undefined {
  for (const ca of chain) {
    const { permitted, excluded } = readCaFields(ca);
    if (permitted.length + excluded.length === 0) continue;
    const verdict = (isIP(host) ? judgeAddress : judgeName)(host, permitted, excluded);
    if (verdict) return `${host} is ${verdict} by the name constraints of the CA ${nameOf(ca)}`;
  }
  return undefined;
}

/** Whether a DNS constraint covers a name. One that starts with a dot covers only the names under it. */
export function isWithin(name: string, base: string): boolean {
  return base === '' || name === base || name.endsWith(base.startsWith('.') ? base : `.${base}`);
}

type Subtrees = readonly DerElement[];
type Verdict = 'excluded' | 'not permitted' | undefined;

function judgeName(name: string, permitted: Subtrees, excluded: Subtrees): Verdict {
  // Go refuses a wildcard that could stand for an excluded name.
  const touches = (base: string) => isWithin(name, base) || name === base.replace(/^[^.]*/, '*');
  if (domainsOf(excluded, Tag.dnsName).some(touches)) return 'excluded';
  const allowed = domainsOf(permitted, Tag.dnsName);
  return allowed.length === 0 || allowed.some((base) => isWithin(name, base)) ? undefined : 'not permitted';
}

function judgeAddress(address: string, permitted: Subtrees, excluded: Subtrees): Verdict {
  const bytes = ipaddr.parse(address).toByteArray();
  const rangesOf = (subtrees: Subtrees) => subtrees.filter(({ tag }) => tag === Tag.ipAddress);
  // A range is an address followed by its mask.
  const holds = ({ contents }: DerElement) =>
    contents.length === 2 * bytes.length &&
    bytes.every((byte, at) => ((byte ^ contents.readUInt8(at)) & contents.readUInt8(bytes.length + at)) === 0);
  if (rangesOf(excluded).some(holds)) return 'excluded';
  const allowed = rangesOf(permitted);
  return allowed.length === 0 || allowed.some(holds) ? undefined : 'not permitted';
}
