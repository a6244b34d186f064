import type { X509Certificate } from 'node:crypto';
import { haveSameName, isMistakenFor, type CaChain } from '@keybound/pki';
import { parseJson } from '@keybound/protocol/discovery';
import { Bundle, parseBundleDocument, readCertificateFields, type JwtKey, type TrustDomain } from '@keybound/spiffe';
import { HOUR, MINUTE, SECOND } from '@keybound/timing';

/** What another trust domain has published. */
export interface ForeignBundle {
  /** As it arrived, with the keys whose use is unknown and those that have expired. */
  readonly document: string;
  /** As much as the limits allow. What ends first is left out, whatever the clock says. */
  readonly bundle: Bundle;
  readonly excessRoots: Excess | undefined;
  readonly excessKeys: Excess | undefined;
  /** Absent if the document has none. */
  readonly sequence: number | undefined;
  readonly refreshMs: number;
}

/** A limit that a bundle is over, until all that was left out has expired. */
interface Excess {
  readonly message: string;
  readonly until: number;
}

// SPIFFE Federation, section 4.1.
export const DEFAULT_REFRESH_MS = 5 * MINUTE;
const MIN_REFRESH_MS = SECOND;
const MAX_REFRESH_MS = HOUR;
const MAX_ROOTS = 32;
const MAX_JWT_KEYS = 32;
// A TLS server sends the names of all its roots in each handshake, where there is room for 64 KiB of them.
const MAX_NAME_BYTES = 4096;

export function readForeignBundle(trustDomain: TrustDomain, document: string): ForeignBundle {
  const parsed = parseJson(document);
  const { roots, sequence, jwtKeys } = parseBundleDocument(trustDomain, parsed);
  const { spiffe_sequence: stated, spiffe_refresh_hint: hint } = parsed as Record<string, unknown>;
  const hintMs = typeof hint === 'number' && hint > 0 ? hint * SECOND : DEFAULT_REFRESH_MS;
  const ends = roots.map(endOf);
  const [keptRoots, excessRoots] = keepLatest(roots, ends, limitOnRoots);
  // A JWT-SVID key has no date. SPIRE makes one with each root, lists both in order, and ends them together.
  const [keptKeys, excessKeys] = keepLatest(jwtKeys, ends, limitOnKeys);
  return {
    document,
    // A sequence has 64 bits, and a client would refuse the whole trust feed over one that it cannot hold exactly.
    bundle: new Bundle(trustDomain, keptRoots, Math.min(sequence, Number.MAX_SAFE_INTEGER), keptKeys),
    excessRoots,
    excessKeys,
    sequence: stated === undefined ? undefined : sequence,
    refreshMs: Math.min(Math.max(hintMs, MIN_REFRESH_MS), MAX_REFRESH_MS),
  };
}

/** The TLS library keeps every domain's roots in one pool. This refuses unexpired roots that would spoil it for our own. */
export function checkFitsPool({ bundle, excessRoots }: ForeignBundle, own: readonly CaChain[], now: number): void {
  if (excessRoots && now < excessRoots.until) throw new Error(excessRoots.message);
  const isNamesake = (root: X509Certificate) =>
    spoilsPool(root, own) || own.some(([ca]) => haveSameName(ca, root) && !ca.publicKey.equals(root.publicKey));
  if (bundle.roots.some((root) => now < endOf(root) && isNamesake(root))) {
    throw new Error("a root in the bundle has the name of one of this issuer's own CAs");
  }
}

/** Whether OpenSSL could pick `root` in place of one of our own CAs, and then fail our own workloads' chains. */
export function spoilsPool(root: X509Certificate, own: readonly CaChain[]): boolean {
  if (own.some((chain) => isMistakenFor(root, chain))) return true;
  // Anyone can put our name and public key in a certificate, with dates or constraints that no SVID meets.
  const authorities = own.flat();
  const isCopy = authorities.some((ca) => haveSameName(ca, root) && ca.publicKey.equals(root.publicKey));
  return isCopy && !authorities.some(({ publicKey }) => root.verify(publicKey));
}

export function endOf({ validTo }: X509Certificate): number {
  return Date.parse(validTo) || 0;
}

/** Keeps the items that end last, in their order. One with no end counts as newer than those before it. */
function keepLatest<Item>(
  items: readonly Item[],
  ends: readonly number[],
  limitOn: (items: readonly Item[]) => string | undefined,
): [readonly Item[], Excess | undefined] {
  const dated = items.map((item, index) => ({ item, index, end: ends[index] ?? Number.MAX_VALUE }));
  const latest = dated.toSorted((a, b) => b.end - a.end || b.index - a.index);
  for (const [count, { end }] of latest.entries()) {
    const message = limitOn(latest.slice(0, count + 1).map(({ item }) => item));
    if (message === undefined) continue;
    const kept = latest.slice(0, count).sort((a, b) => a.index - b.index);
    return [kept.map(({ item }) => item), { message, until: end }];
  }
  return [items, undefined];
}

function limitOnRoots(roots: readonly X509Certificate[]): string | undefined {
  if (roots.length > MAX_ROOTS) return `the bundle has more than ${MAX_ROOTS} roots that have not expired`;
  // As encoded: the text that Node shows cuts a long attribute type short.
  const { length } = Buffer.concat(roots.map((root) => readCertificateFields(root).subject));
  if (length <= MAX_NAME_BYTES) return undefined;
  return `the names of the bundle's roots add up to more than ${MAX_NAME_BYTES} bytes`;
}

function limitOnKeys(keys: readonly JwtKey[]): string | undefined {
  if (keys.length <= MAX_JWT_KEYS) return undefined;
  return `the bundle has more than ${MAX_JWT_KEYS} JWT-SVID keys, so only the newest are trusted`;
}
