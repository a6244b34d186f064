import { Health } from '@keybound/daemon';
import { FakeClock, scratchFolder } from '@keybound/testing';
import { DAY, HOUR, MINUTE } from '@keybound/timing';
import { expect, onTestFinished, test } from 'vitest';
import { Database } from './database.js';
import { SettledTime } from './settled-time.js';

/** An issuer that has run, and starts again with its clock this far off. */
async function restarted(offsetMs) {
  const [clock, health, settings] = [new FakeClock(), new Health(), { maxSvidTtl: DAY, refreshHint: MINUTE }];
  const database = await Database.open({ dataDir: scratchFolder() }, console, clock);
  onTestFinished(() => database.onApplicationShutdown());
  const first = await SettledTime.load(settings, database, clock, new Health());
  await database.transaction((manager) => first.save(manager));
  const stoppedAt = clock.now();
  clock.jump(offsetMs);
  const time = await SettledTime.load(settings, database, clock, health);
  return { clock, time, stoppedAt, causes: () => health.report().findings.map(({ cause }) => cause.split(';')[0]) };
}

test('settled time goes on from where it was stored, and only while it is watched', async () => {
  const { clock, time, stoppedAt } = await restarted(366 * DAY);
  await clock.advance(MINUTE);
  expect(time.read().settled).toBe(stoppedAt + MINUTE);
  // Both clocks leap together.
  await clock.advance(30 * DAY);
  expect(time.read()).toMatchObject({ settled: stoppedAt + MINUTE, isSteady: false });
});

test('a leap is reported until it is undone, or has stood for an hour', async () => {
  const { clock, causes } = await restarted(0);
  clock.jump(2 * HOUR);
  expect(causes()).toEqual(['the clock has leapt ahead by 2h']);
  clock.jump(-2 * HOUR);
  expect(causes()).toEqual([]);
  clock.jump(-DAY);
  expect(causes()).toEqual(['the clock has leapt back by 1d']);
  await clock.advance(HOUR);
  expect(causes()).toEqual([]);
});

test.each([
  [DAY, []],
  [-DAY, ['the clock has leapt back by 1d']],
])('after a start that is off by %d ms, setting the clock right is no leap', async (offsetMs, atStart) => {
  const { clock, causes } = await restarted(offsetMs);
  expect(causes()).toEqual(atStart);
  clock.jump(2 * MINUTE - offsetMs);
  expect(causes()).toEqual([]);
});
