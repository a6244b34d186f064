import { FakeClock } from '@keybound/testing';
import { HOUR, MINUTE } from '@keybound/timing';
import { expect, test } from 'vitest';
import { openReplayStore } from './replay-stores.js';

test('a clock that leaps ahead for a while erases no record of a proof that can still be used', async () => {
  const clock = new FakeClock();
  const start = clock.now();
  const cutoffs = [];
  const query = async (sql, [first]) => (sql.startsWith('DELETE') ? (cutoffs.push(first), [[], 0]) : [{}]);
  const store = await openReplayStore({}, { isShared: true, transaction: (work) => work({ query }) }, clock);
  const busyFor = async (minutes) => {
    for (let count = 0; count < minutes; count++) {
      await store.add('id', clock.now() + MINUTE);
      await clock.advance(MINUTE);
    }
  };
  await busyFor(1);
  clock.jump(2 * HOUR);
  await busyFor(7);
  expect(cutoffs).toEqual([start - 2 * MINUTE]);
  clock.jump(-2 * HOUR);
  await busyFor(4);
  expect(cutoffs.at(-1)).toBe(clock.now() - 3 * MINUTE);
});
