import type { Moment } from '../storage/settled-time.js';
import type { KeyRow } from '../storage/tables.js';
import { erasures, inPlay, reinstatements, suspension } from './key-dates.js';

// Roots, intermediates, token keys and JWT-SVID keys share one life: prepared, active, retiring, gone. This file
// decides, from stored state and the time alone, what happens next. It does no I/O and reads no clock.
//
// Keys move on by the wall clock, which may be wrong, so each step can be undone: key-dates.ts has those rules.

export type Purpose = KeyRow['purpose'];

export type KeyState = Omit<KeyRow, 'publicPem' | 'sealedKey'> & {
  /** When it starts to be valid. */
  readonly notBefore: number;
  /** Whether its private half is still stored. */
  readonly isSealed: boolean;
  /** When the last certificate of an intermediate that has stopped signing expires. */
  readonly inUseUntil?: number;
};

export type Step =
  | { readonly at: number; readonly action: 'prepare'; readonly purpose: Purpose }
  | {
      readonly at: number;
      readonly action: 'activate' | 'suspend' | 'reinstate' | 'erase' | 'remove';
      readonly key: KeyState;
    };

export interface Lifetimes extends Readonly<Record<Purpose, number>> {
  /** How often those who poll for roots and keys are told to. */
  readonly refreshHint: number;
  readonly maxTokenTtl: number;
}

/** The user's own CA, as one replica has it. While files are being replaced, another replica may have another. */
export interface Supplied {
  readonly id: string;
  readonly expiresAt: number;
  /** It has just failed to sign. */
  readonly isOffline?: boolean;
}

/** Starts the ID of a root that stands for the user's own CA. */
export const SUPPLIED_PREFIX = 'supplied-';

// Once a supplied CA is due, the replica that has it gets this long to activate it.
const GRACE_MS = 10_000;

/** The earliest thing to do. Steps that are already due are taken in the order of this list. */
export function nextStep(stored: readonly KeyState[], moment: Moment, lifetimes: Lifetimes, supplied?: Supplied): Step {
  const { now } = moment;
  const keys = inPlay(stored, now);
  const steps: Step[] = [
    ...stored.flatMap((key) => erasures(key, stored, moment)),
    ...keys.flatMap((key) => suspension(key, now)),
    ...reinstatements(keys, now, supplied?.id),
    // An intermediate needs an active root, so roots come first.
    afterNotice(rootSuccession(keys, stored, now, supplied), keys, moment, lifetimes),
    intermediateSuccession(keys, supplied),
    succession('token', keys),
    succession('jwt-svid', keys),
  ];
  return steps.reduce((first, step) => (Math.max(step.at, now) < Math.max(first.at, now) ? step : first));
}

/** When a key that is prepared now takes over. */
export function activationTime(purpose: Purpose, keys: readonly KeyState[], lifetimes: Lifetimes, now: number): number {
  const active = find(keys, purpose, 'active');
  // An intermediate travels with each leaf, so nobody needs to learn of it in advance.
  if (!active || purpose === 'intermediate') return now;
  // Halfway through what is left of its predecessor, which gives copied bundle files time to be replaced.
  // The new key's own life counts too, as it may have been set shorter since its predecessor was made.
  const notice = Math.min((active.expiresAt - now) / 2, lifetimes[purpose] / 4);
  return now + Math.max(shortestNotice(lifetimes), Math.floor(notice));
}

/** How long a root or a key that signs JWTs is published, at the least, before it signs. */
export function shortestNotice({ refreshHint }: Lifetimes): number {
  return 3 * refreshHint;
}

/** Until when an active key that signs JWTs is sure to stay published, even if this replica hears nothing more. */
export function publishedUntil(active: KeyState, keys: readonly KeyState[], lifetimes: Lifetimes, now: number): number {
  const { purpose, dueAt, expiresAt } = active;
  const replacedAt = find(keys, purpose, 'prepared')?.dueAt ?? activationTime(purpose, keys, lifetimes, dueAt);
  return Math.min(retirementTime(purpose, lifetimes, Math.max(replacedAt, now)), expiresAt);
}

/** When a key that becomes active now gets a successor. */
export function successionTime({ expiresAt }: KeyState, now: number): number {
  return now + Math.floor((expiresAt - now) / 2);
}

/** The earliest that a key which stops signing now can be removed. */
export function retirementTime(purpose: Purpose, lifetimes: Lifetimes, now: number): number {
  return now + lifetimes.refreshHint + (signsJwts(purpose) ? lifetimes.maxTokenTtl : 0);
}

/** Access tokens and JWT-SVIDs have keys of their own, so that not even a validator that ignores `typ` confuses them. */
export function signsJwts(purpose: Purpose): boolean {
  return purpose === 'token' || purpose === 'jwt-svid';
}

/** Whether such keys are in the SPIFFE bundle, whose sequence rises as they come and go. */
export function isInBundle(purpose: Purpose): boolean {
  return purpose === 'root' || purpose === 'jwt-svid';
}

export function find<Key extends KeyState>(
  keys: readonly Key[],
  purpose: Purpose,
  state: KeyState['state'],
): Key | undefined {
  return keys.find((key) => key.purpose === purpose && key.state === state);
}

export function isSupplied({ id, purpose }: KeyState): boolean {
  return purpose === 'root' && id.startsWith(SUPPLIED_PREFIX);
}

function canSignWith(root: KeyState | undefined, supplied: Supplied | undefined): boolean {
  return root !== undefined && (!isSupplied(root) || root.id === supplied?.id);
}

function rootSuccession(
  keys: readonly KeyState[],
  stored: readonly KeyState[],
  now: number,
  supplied: Supplied | undefined,
): Step {
  const active = find(keys, 'root', 'active');
  const prepared = find(keys, 'root', 'prepared');
  if (!prepared) {
    const isNew = supplied && now < supplied.expiresAt && !stored.some(({ id }) => id === supplied.id);
    // Only the user can say what follows the user's own CA.
    const isUpToUser = supplied !== undefined || (active !== undefined && isSupplied(active));
    return isUpToUser ? { at: isNew ? 0 : Infinity, action: 'prepare', purpose: 'root' } : succession('root', keys);
  }
  if (supplied && !isSupplied(prepared)) return { at: 0, action: 'remove', key: prepared };
  const canWait = canSignWith(active, supplied) || find(keys, 'intermediate', 'active') !== undefined;
  if (canSignWith(prepared, supplied))
    return { at: active && canWait ? prepared.dueAt : 0, action: 'activate', key: prepared };
  // It is for a replica that has this CA to activate it. If none does, its files have been replaced everywhere.
  return { at: canWait ? prepared.dueAt + GRACE_MS : 0, action: 'remove', key: prepared };
}

// Nobody hears of a root while the issuer is down, so its notice starts again with the process.
function afterNotice(step: Step, keys: readonly KeyState[], { now, ranMs }: Moment, lifetimes: Lifetimes): Step {
  const active = find(keys, 'root', 'active');
  if (step.action !== 'activate' || step.at === 0 || !active) return step;
  const startedAt = now - ranMs;
  const notice = Math.min(
    shortestNotice(lifetimes),
    step.key.dueAt - step.key.since,
    (active.expiresAt - startedAt) / 2,
  );
  return { ...step, at: Math.max(step.at, startedAt + notice) };
}

function intermediateSuccession(keys: readonly KeyState[], supplied: Supplied | undefined): Step {
  const step = succession('intermediate', keys);
  const canSign = canSignWith(find(keys, 'root', 'active'), supplied?.isOffline ? undefined : supplied);
  return step.action === 'prepare' && !canSign ? { ...step, at: Infinity } : step;
}

function succession(purpose: Purpose, keys: readonly KeyState[]): Step {
  const active = find(keys, purpose, 'active');
  const prepared = find(keys, purpose, 'prepared');
  if (prepared) return { at: active ? prepared.dueAt : 0, action: 'activate', key: prepared };
  return { at: active ? preparationTime(active, keys) : 0, action: 'prepare', purpose };
}

/** When an active key's successor is made. */
export function preparationTime(active: KeyState, keys: readonly KeyState[]): number {
  if (active.purpose !== 'intermediate') return active.dueAt;
  const root = find(keys, 'root', 'active');
  if (active.parentId !== root?.id) return 0;
  // One that already ends with its root has no longer-lived successor, and trying would make ever shorter ones.
  return active.expiresAt < root.expiresAt ? active.dueAt : Infinity;
}
