import { uprootedDomains } from '@keybound/protocol';
import { SpiffeError, type BundleSet, type X509Svid } from '@keybound/spiffe';
import { SECOND, type Cancel } from '@keybound/timing';
import type { Rotator } from './rotator.js';

// A rotation retires a root when its last certificate expires, by the issuer's clock and not by ours.
const CLOCK_ALLOWANCE_MS = 10 * SECOND;

/** Calls `listener` when the root of a connected peer is withdrawn. A root that a rotation retires does not count. */
export function onRootDropped(rotator: Rotator, peer: X509Svid, listener: () => void): Cancel {
  let known = rotator.current.bundles;
  return rotator.onChange(() => {
    const before = known;
    known = rotator.current.bundles;
    if (known === before || leadsToRoot(peer, known)) return;
    const isInDate = rotator.clock.now() + CLOCK_ALLOWANCE_MS < peer.notAfter;
    if (isInDate || uprootedDomains(before, known).includes(peer.id.trustDomain.name)) listener();
  });
}

// Whatever the dates say.
function leadsToRoot(svid: X509Svid, bundles: BundleSet): boolean {
  try {
    svid.verify(bundles, svid.notAfter - 1);
    return true;
  } catch (error) {
    return !(error instanceof SpiffeError && error.code === 'untrusted');
  }
}
