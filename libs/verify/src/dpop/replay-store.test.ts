import { FakeClock } from '@keybound/testing';
import { DAY, HOUR, MINUTE, SECOND } from '@keybound/timing';
import { expect, it } from 'vitest';
import { MemoryReplayStore } from './replay-store.js';

function storeOf(capacity) {
  const clock = new FakeClock(1_000_000);
  return { clock, store: new MemoryReplayStore(capacity, clock) };
}

it('refuses when full, forgets nothing, and has room again as records expire in any order', async () => {
  const { clock, store } = storeOf(2);
  expect([store.add('late', 1_070_000), store.add('soon', 1_010_500)]).toEqual([true, true]);
  await clock.advance(10_499);
  expect(() => store.add('third', 1_070_000)).toThrow('full');
  expect([store.add('late', 1_070_000), store.add('soon', 1_010_500)]).toEqual([false, false]);
  await clock.advance(501);
  expect([store.add('third', 1_070_000), store.add('late', 1_070_000)]).toEqual([true, false]);
});

it('does not take a forgotten proof for a new one when the clock is set back', async () => {
  const { clock, store } = storeOf(10);
  const used = [];
  for (let round = 1; round <= 30; round++) {
    used.push([`proof ${round}`, clock.now() + MINUTE]);
    store.add(...used.at(-1));
    await clock.advance((2 + (round % 7)) * MINUTE);
  }
  store.add('last', clock.now() + MINUTE);
  clock.jump(-DAY);
  for (const proof of used) expect(() => store.add(...proof)).toThrow('clock');
});

it('forgets nothing in a leap ahead, and takes new proofs as soon as it is over', async () => {
  const { clock, store } = storeOf(10);
  store.add('before', 1_070_000);
  clock.jump(2 * HOUR);
  store.add('during', clock.now() + 70 * SECOND);
  await clock.advance(20 * SECOND);
  clock.jump(-2 * HOUR);
  expect([store.add('before', 1_070_000), store.add('after', 1_070_000)]).toEqual([false, true]);
});

it('takes new proofs after a long spell with the clock ahead', async () => {
  const { clock, store } = storeOf(10);
  store.add('before', clock.now() + MINUTE);
  clock.jump(366 * DAY);
  for (let round = 0; round < 30; round++) {
    store.add(`during ${round}`, clock.now() + MINUTE);
    await clock.advance(10 * MINUTE);
  }
  clock.jump(-366 * DAY);
  expect(store.add('after', clock.now() + MINUTE)).toBe(true);
});

it.each([0, 1.5, NaN, Infinity, '5'])('refuses the capacity %s', (capacity) => {
  expect(() => new MemoryReplayStore(capacity)).toThrow(TypeError);
});
