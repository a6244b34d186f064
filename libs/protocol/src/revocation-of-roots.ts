import type { Bundle, BundleSet } from '@keybound/spiffe';
import type { Trust } from './trust.js';

// A rotation publishes each root and key beside its predecessor. So a change that keeps none of them is no rotation:
// it takes the trust from everything that they vouched for, whether or not that has expired since.

/** The names of the trust domains that have none of their roots left. */
export function uprootedDomains(before: BundleSet, after: BundleSet): string[] {
  const isKept = ({ trustDomain, roots }: Bundle) =>
    after.bundleFor(trustDomain)?.roots.some((kept) => roots.some((root) => root.publicKey.equals(kept.publicKey)));
  return before.bundles.filter((bundle) => !isKept(bundle)).map(({ trustDomain }) => trustDomain.name);
}

/**
 * Whether the issuer has dropped a root together with every token key, as `keybound ca rotate --compromised` does.
 * Another root can stay: the successor to the user's own CA may have been published already.
 */
export function hasReplacedAllKeys(before: Trust, after: Trust): boolean {
  const keepsKey = before.tokenKeys.some((key) => after.tokenKeys.some(({ kid }) => kid === key.kid));
  return !keepsKey && before.bundle.roots.some((root) => !after.bundle.has(root));
}
