import { formatDuration } from '@keybound/timing';
import { Refusal } from '../refusal.js';
import { joinTokenTable, withdrawnRootTable } from '../storage/tables.js';
import type { KeyEditor } from './key-editor.js';
import { find, isSupplied, shortestNotice } from './key-lifecycle.js';
import { anchorKeyOf } from './key-ring.js';
import type { StoredKey } from './stored-keys.js';

// What an administrator can do to the keys, out of their turn.

/** Has the next root take over `afterMs` from now, or as soon as is safe. Asking twice makes one root. */
export async function rotateRoot(editor: KeyEditor, afterMs: number | undefined): Promise<StoredKey> {
  const { lifetimes, now } = editor.within;
  await editor.takeDueSteps();
  if (!editor.nextRoot && !editor.supplied) await editor.prepare('root');
  const next = editor.nextRoot;
  if (!next) throw refusal('the root is your own CA; put its successor in the files, which starts the rotation');
  const soonest = Math.max(next.since + shortestNotice(lifetimes), now);
  const dueAt = afterMs === undefined ? soonest : now + afterMs;
  if (dueAt < soonest) {
    throw refusal(`a root is published for ${formatDuration(shortestNotice(lifetimes))} before it signs; allow longer`);
  }
  const firstEnd = Math.min(next.expiresAt, find(editor.keys, 'root', 'active')?.expiresAt ?? Infinity);
  const latest = Math.max(now + (firstEnd - now) / 2, soonest);
  if (dueAt > latest)
    throw refusal(`a root would be near its end by then; allow at most ${formatDuration(latest - now)}`);
  await editor.reschedule(next, dueAt);
  return { ...next, dueAt };
}

/** Drops every key and starts again. Returns how many join tokens it cancelled: a thief could have made them. */
export async function replaceAllKeys(editor: KeyEditor): Promise<number> {
  const { manager } = editor.within;
  refuseSameRoot(editor);
  for (const id of new Set(editor.keys.filter(isSupplied).map(anchorKeyOf))) {
    if (id !== editor.supplied?.anchorKey) await manager.insert(withdrawnRootTable, { id });
  }
  for (const key of editor.keys) await editor.remove(key);
  const failure = await editor.takeDueSteps();
  if (failure) throw refusal(`${failure.message}; nothing was changed`);
  return (await manager.deleteAll(joinTokenTable)).affected ?? 0;
}

// Peers check no CRL, so a stolen intermediate works for as long as the root above it is trusted.
function refuseSameRoot({ keys, supplied }: KeyEditor): void {
  const used = keys.filter(({ purpose, state }) => purpose === 'root' && state !== 'prepared');
  if (!used.some((root) => anchorKeyOf(root) === supplied?.anchorKey)) return;
  throw refusal(
    "stolen keys would stay valid under your CA's root, which this issuer has already used. Put a CA under a new root " +
      'in its files and run this again before that one takes over, or restart the issuer without --ca-cert-file and ' +
      'run this again to have a root generated',
  );
}

function refusal(message: string): Refusal {
  return new Refusal('invalid_request', message);
}
