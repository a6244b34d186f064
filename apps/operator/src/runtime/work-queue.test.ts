import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { WorkQueue } from './work-queue.js';

function queueOf(reconcile, concurrency = 2) {
  const clock = new FakeClock(0);
  const queue = new WorkQueue({
    reconcile: (key) => reconcile(key, clock),
    concurrency,
    clock,
    onResult: () => undefined,
  });
  queue.start();
  return { queue, clock };
}

const pause = (clock, ms) => new Promise((resolve) => clock.after(ms, resolve));

test('no more keys are worked on than allowed, none twice at once, and repeats collapse', async () => {
  const active = [];
  const seen = [];
  const { queue, clock } = queueOf(async (key, clock) => {
    seen.push(`${key} beside ${active.join('') || 'nothing'}`);
    active.push(key);
    await pause(clock, 10);
    active.splice(active.indexOf(key), 1);
  });
  for (const key of 'aaabccc') queue.add(key);
  await clock.advance(100);
  expect(seen).toEqual(['a beside nothing', 'b beside a', 'c beside b', 'a beside c']);
});

test('a failing key backs off alone, up to a minute, and can be hurried', async () => {
  const times = { bad: [], good: [] };
  const { queue, clock } = queueOf(async (key, clock) => {
    times[key].push(clock.now());
    if (key === 'bad') throw new Error('no');
  }, 1);
  queue.add('bad');
  await clock.advance(600_000);
  const gaps = times.bad.slice(1).map((time, index) => time - times.bad[index]);
  expect(gaps[0]).toBeLessThanOrEqual(200);
  expect(gaps.at(-1)).toBeGreaterThanOrEqual(30_000);
  expect(Math.max(...gaps)).toBeLessThanOrEqual(60_050);
  queue.add('good');
  queue.retryFailed();
  await clock.advance(0);
  expect([times.good, times.bad.at(-1)]).toEqual([[600_000], 600_000]);
});

test('a key comes at the earliest time asked for, by the wall clock', async () => {
  const seen = [];
  const { queue, clock } = queueOf(async (key, clock) => void seen.push([key, clock.now()]));
  for (const [key, time] of [
    ['a', 9000],
    ['a', 2000],
    ['a', 7000],
    ['b', 3_600_000],
  ])
    queue.addAt(key, time);
  await clock.advance(10_000);
  clock.jump(3_600_000);
  await clock.advance(5000);
  expect(seen).toEqual([
    ['a', 2000],
    ['b', expect.any(Number)],
  ]);
});

test('stopping waits for the work under way and starts no more', async () => {
  const finished = [];
  const { queue, clock } = queueOf((key, clock) => pause(clock, 10).then(() => void finished.push(key)), 1);
  for (const key of 'ab') queue.add(key);
  const stopped = queue.stop().then(() => [...finished]);
  await clock.advance(100);
  expect([await stopped, finished]).toEqual([['a'], ['a']]);
});

test('a key whose every pass brings another is paced, is not lost, and delays no other', async () => {
  const passes = { looping: 0, calm: 0 };
  const { queue, clock } = queueOf(async (key, clock) => {
    passes[key]++;
    if (key === 'calm') return;
    await pause(clock, 1);
    queue.add(key);
  }, 1);
  queue.add('looping');
  await clock.advance(14_000);
  queue.add('calm');
  await clock.advance(0);
  expect(passes).toEqual({ looping: 60, calm: 1 });
});

test('a wall clock that is set back delays no retry, and has each waiting key looked at once', async () => {
  const passes = { failing: 0, waiting: 0 };
  const { queue, clock } = queueOf(async (key) => {
    if (++passes[key] < 4 && key === 'failing') throw new Error('no');
    if (key === 'waiting') queue.addAt(key, 3_600_000);
  });
  for (const key of Object.keys(passes)) queue.add(key);
  await clock.advance(0);
  clock.jump(-7_200_000);
  await clock.advance(60_000);
  expect(passes).toEqual({ failing: 4, waiting: 2 });
});
