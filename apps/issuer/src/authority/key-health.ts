import { BACKDATE_MS } from '@keybound/pki';
import { SECOND } from '@keybound/timing';
import { isValidAt } from './key-dates.js';
import { find, type KeyState } from './key-lifecycle.js';
import type { KeyRing } from './key-ring.js';

/** Why nothing that these keys sign now would be accepted. */
export function signingProblem({ keys, tokenSigner }: KeyRing, now: number): string | undefined {
  const intermediate = find(keys, 'intermediate', 'active');
  const outOfDate = keys.find(
    (key) => [intermediate?.id, intermediate?.parentId].includes(key.id) && !isValidAt(key, now),
  );
  if (outOfDate) return `the signing CA ${now < outOfDate.notBefore ? 'is not valid yet' : 'has expired'}`;
  return now < tokenSigner.expiresAt ? undefined : 'the token key has expired';
}

/** Says so if the clock has had a root sign from the moment it was made, in place of one that workloads may still hold. */
export function unannouncedRoot(keys: readonly KeyState[]): string | undefined {
  const [active, suspended] = [find(keys, 'root', 'active'), find(keys, 'root', 'suspended')];
  if (!active || !suspended || active.since - active.notBefore >= BACKDATE_MS + SECOND) return undefined;
  const dates = `${new Date(suspended.notBefore).toISOString()} to ${new Date(suspended.expiresAt).toISOString()}`;
  return (
    `the clock is outside the life of the root ${suspended.id} (${dates}), so a new root signs. If the clock is wrong, ` +
    'set it right and the old root signs again; otherwise give workloads the new bundle.pem'
  );
}
