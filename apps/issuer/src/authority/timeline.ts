import { inPlay } from './key-dates.js';
import * as lifecycle from './key-lifecycle.js';

export interface PlannedChange {
  readonly at: number;
  readonly purpose: lifecycle.Purpose;
  /** Empty for a key that has not been made yet. */
  readonly id: string;
  readonly state: lifecycle.KeyState['state'] | 'gone';
}

type Keys = readonly lifecycle.KeyState[];

/**
 * What will become of each key, up to when its successor takes over, if nobody steps in.
 * @param lagMs How much later settled time lets a key go.
 */
export function timelineOf(stored: Keys, lifetimes: lifecycle.Lifetimes, now: number, lagMs: number): PlannedChange[] {
  const keys = inPlay(stored, now).filter(({ state }) => state !== 'suspended');
  return keys
    .flatMap((key) => futureOf(key, keys, lifetimes))
    .map((change) => (change.state === 'gone' ? { ...change, at: change.at + lagMs } : change))
    .sort((a, b) => a.at - b.at);
}

function futureOf(key: lifecycle.KeyState, keys: Keys, lifetimes: lifecycle.Lifetimes): PlannedChange[] {
  const { id, purpose } = key;
  if (key.state === 'prepared') return [{ at: key.dueAt, purpose, id, state: 'active' }];
  if (key.state === 'retiring') return [{ at: goneAt(key, keys), purpose, id, state: 'gone' }];
  const at = replacedAt(key, keys, lifetimes);
  if (at >= key.expiresAt) return [{ at: key.expiresAt, purpose, id, state: 'gone' }];
  const retires: PlannedChange = { at, purpose, id, state: 'retiring' };
  if (lifecycle.find(keys, purpose, 'prepared')) return [retires];
  const takesOver: PlannedChange = { at, purpose, id: '', state: 'active' };
  if (purpose === 'intermediate') return [retires, takesOver];
  return [{ at: key.dueAt, purpose, id: '', state: 'prepared' }, retires, takesOver];
}

function replacedAt(active: lifecycle.KeyState, keys: Keys, lifetimes: lifecycle.Lifetimes): number {
  const { purpose, dueAt, parentId } = active;
  if (purpose === 'intermediate') {
    const root = keys.find(({ id }) => id === parentId);
    return Math.min(lifecycle.preparationTime(active, keys), root ? replacedAt(root, keys, lifetimes) : Infinity);
  }
  const prepared = lifecycle.find(keys, purpose, 'prepared');
  if (prepared) return prepared.dueAt;
  return lifecycle.isSupplied(active) ? Infinity : lifecycle.activationTime(purpose, keys, lifetimes, dueAt);
}

function goneAt(key: lifecycle.KeyState, keys: Keys): number {
  const children = keys.filter(({ parentId }) => parentId === key.id);
  const unusedAt = Math.max(key.dueAt, key.inUseUntil ?? 0, ...children.map((child) => goneAt(child, keys)));
  return Math.min(unusedAt, key.expiresAt);
}
