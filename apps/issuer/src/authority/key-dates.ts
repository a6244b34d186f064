// The steps of the key lifecycle that deal with a clock that may be wrong. A key whose lifetime the clock has left is
// suspended, and reinstated if the clock comes back. Nothing is erased, or leaves the bundle, before settled time agrees.
import { BACKDATE_MS } from '@keybound/pki';
import type { Moment } from '../storage/settled-time.js';
import type { KeyState, Step } from './key-lifecycle.js';

export function isValidAt({ notBefore, expiresAt }: KeyState, now: number): boolean {
  return notBefore <= now && now < expiresAt;
}

/**
 * Leaves out each prepared key that is of another time. It stays stored as it is, in case that time is the true one.
 * A wrong clock can leave two that are of this time. The one that ends last was made first, and is the better known.
 */
export function inPlay<Key extends KeyState>(keys: readonly Key[], now: number): Key[] {
  const prepared = keys.filter((key) => key.state === 'prepared' && isValidAt(key, now) && !isFromTheFuture(key, now));
  const isNext = (key: Key) =>
    prepared.includes(key) &&
    !prepared.some((rival) => rival.purpose === key.purpose && rival.expiresAt > key.expiresAt);
  return keys.filter((key) => key.state !== 'prepared' || isNext(key));
}

export function suspension(key: KeyState, now: number): Step[] {
  return key.state === 'active' ? [{ at: now < key.notBefore ? 0 : key.expiresAt, action: 'suspend', key }] : [];
}

/**
 * A root comes back whenever it can, since it is the one that workloads hold. Any other key, and a root that only stood
 * in for a suspended one, comes back only if nothing signs in its place. A root that retired in its turn comes back only
 * where the alternative is a new root, of which nobody has heard.
 * @param suppliedId The user's own CA, whose key is not stored.
 */
export function reinstatements(keys: readonly KeyState[], now: number, suppliedId: string | undefined): Step[] {
  const active = keys.filter(({ state }) => state === 'active');
  const retiredTooSoon = (key: KeyState) =>
    key.state === 'retiring' && isFromTheFuture(key, now) && (key.isSealed || key.id === suppliedId);
  const wasStandIn = ({ state, since, dueAt }: KeyState) => state === 'retiring' && dueAt === since;
  const isMissed = ({ purpose, parentId }: KeyState) =>
    !active.some((key) => key.purpose === purpose) && (parentId === null || active.some(({ id }) => id === parentId));
  const isWanted = (key: KeyState) => (key.purpose === 'root' && !wasStandIn(key)) || isMissed(key);
  const wanted = keys.filter(
    (key) => (key.state === 'suspended' || retiredTooSoon(key)) && isValidAt(key, now) && isWanted(key),
  );
  const lastResorts = suppliedId === undefined ? sparesForMissingRoot(keys, now) : [];
  return [...wanted, ...lastResorts].map((key) => ({ at: 0, action: 'reinstate', key }));
}

function sparesForMissingRoot(keys: readonly KeyState[], now: number): KeyState[] {
  const roots = keys.filter(({ purpose }) => purpose === 'root');
  if (roots.some(({ state }) => state === 'active' || state === 'prepared')) return [];
  return roots.filter((root) => root.state === 'retiring' && root.isSealed && isValidAt(root, now));
}

/** What cannot be undone: removing a key, and erasing the private half of one that has retired. */
export function erasures(key: KeyState, keys: readonly KeyState[], moment: Moment): Step[] {
  const lagMs = moment.now - moment.settled;
  const removal: Step = { at: removalTime(key, keys, moment) + lagMs, action: 'remove', key };
  return key.state === 'retiring' && key.isSealed
    ? [removal, { at: key.since + lagMs, action: 'erase', key }]
    : [removal];
}

/** In settled time. */
function removalTime(key: KeyState, keys: readonly KeyState[], { now, isSteady }: Moment): number {
  const { state, notBefore, dueAt, expiresAt, inUseUntil = 0 } = key;
  if (state === 'active' || keys.some(({ parentId }) => parentId === key.id)) return expiresAt;
  // The clock that dated it has been proved wrong. Waiting for its dates could take years.
  if (isSteady && isFromTheFuture(key, now)) return now < notBefore ? 0 : Math.min(inUseUntil, expiresAt);
  const hasStopped = state === 'retiring' || (state === 'suspended' && isSteady);
  return hasStopped ? Math.min(Math.max(dueAt, inUseUntil), expiresAt) : expiresAt;
}

// Replicas' clocks may differ by as much as certificates are backdated.
function isFromTheFuture({ notBefore, since }: KeyState, now: number): boolean {
  return now < Math.max(notBefore, since - BACKDATE_MS);
}
