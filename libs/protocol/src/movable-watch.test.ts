import { expect, test } from 'vitest';
import { MovableWatch } from './movable-watch.js';

/** A replica that sends a snapshot and then stays silent, until it is left. */
function replica(name, { sequence = 5, ageMs = 0 } = {}) {
  const state = { isOpen: false };
  const open = async function* (signal) {
    state.isOpen = true;
    try {
      yield { name, trust: { bundle: { sequence } }, ageMs };
      if (!signal.aborted)
        await new Promise((_, reject) => signal.addEventListener('abort', () => reject(new Error('cancelled'))));
    } finally {
      state.isOpen = false;
    }
  };
  return Object.assign(state, { open });
}

test.each([
  ['is up to date', {}, true],
  ['has lost its database', { ageMs: 5000 }, false],
  ['has older roots', { sequence: 4 }, false],
])('a move to a replica that %s', async (_name, state, moves) => {
  const [closing, old, next] = [new AbortController(), replica('old'), replica('next', state)];
  const [watch, heard] = [new MovableWatch(closing.signal), []];
  const reading = (async () => {
    for await (const { name } of watch.messages(old.open)) heard.push(name);
  })();
  await new Promise(setImmediate);
  expect(await watch.moveTo(next.open)).toBe(moves);
  await new Promise(setImmediate);
  expect([heard, old.isOpen, next.isOpen]).toEqual(moves ? [['old', 'next'], false, true] : [['old'], true, false]);
  closing.abort();
  await expect(reading).rejects.toThrow('cancelled');
});
