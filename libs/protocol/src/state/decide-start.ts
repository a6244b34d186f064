import { certificatesToPem } from '@keybound/spiffe';
import { droppedRoots, includesRoot, type Roots } from '../roots.js';
import type { FeedSnapshot } from './feed-file.js';

/** What a starting process finds on its disk. */
export interface Found {
  /** Those of the trust bundle. */
  readonly given: Roots;
  /** What the trust bundle held when it was last known to be no newer than `savedRoots`. */
  readonly seenBundle: string | undefined;
  /** The last that the issuer announced to an earlier run. */
  readonly savedRoots: Roots | undefined;
  /** Whether an earlier run saw the issuer drop it. */
  readonly isDropped: (root: Roots[number]) => boolean;
  /** The state folder's and the operator's, as far as there are any. */
  readonly snapshots: readonly FeedSnapshot[];
}

export interface Start {
  /** By which to recognise the issuer. */
  readonly roots: Roots;
  /** What to go by if it is away. */
  readonly snapshot: FeedSnapshot | undefined;
}

/**
 * The issuer is recognised by the saved roots or by the trust bundle, whichever is newer, and never by both: the older may
 * have a root that has since been dropped as compromised. A snapshot that has any other root is not used.
 */
export function decideStart({ given, seenBundle, savedRoots, isDropped, snapshots }: Found): Start {
  const [newer, older] =
    savedRoots && seenBundle === certificatesToPem(given) ? [savedRoots, given] : [given, savedRoots];
  const left = (roots: Roots = []) => roots.filter((root) => !isDropped(root));
  const roots = left(newer).length > 0 ? left(newer) : left(older);
  const snapshot = snapshots.find(
    (one) => droppedRoots(rootsOf(one), roots).length === 0 && !snapshots.some((other) => overtakes(other, one)),
  );
  return { roots, snapshot };
}

// Another authority's sequence says nothing. The times are by different clocks, so they only break a tie.
function overtakes(one: FeedSnapshot, other: FeedSnapshot): boolean {
  if (!rootsOf(one).some((root) => includesRoot(rootsOf(other), root))) return false;
  return (one.trust.bundle.sequence - other.trust.bundle.sequence || one.confirmedAt - other.confirmedAt) > 0;
}

function rootsOf({ trust }: FeedSnapshot): Roots {
  return trust.bundle.roots;
}
