import { FakeClock } from '@keybound/testing';
import { DAY, HOUR, MINUTE, SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { ClockCheck } from './clock-check.js';

const START = Date.UTC(2030, 0);

/** Each step is a quarter of a second, in which the named clocks also leap, and ends with a poll unless `poll` is false. */
test.for([
  ['agreement within a minute', [{ own: 55 * SECOND }], 'healthy'],
  ['a start a year ahead', [{ own: 366 * DAY }], 'unable'],
  ['a start two minutes behind', [{ own: -2 * MINUTE }], 'unable'],
  ['a start beside a wrong database', [{ database: DAY }], 'unable'],
  ['a wrong start that is put right', [{ own: DAY }, { own: -DAY }], 'healthy'],
  ['a leap, before the next poll', [{}, { own: 2 * HOUR, poll: false }], 'unable'],
  ['a leap, after it', [{}, { own: -2 * HOUR }, {}], 'unable'],
  ['a leap and its return', [{}, { own: HOUR }, { own: -HOUR, poll: false }], 'healthy'],
  ['many short leaps', [{}, ...Array(6).fill({ own: 20 * SECOND })], 'unable'],
  ['a leap of the monotonic clock too', [{}, { elapsed: 2 * HOUR }, {}], 'unable'],
  ["the database's leap ahead", [{}, { database: DAY }, {}], 'degraded'],
  ["the database's leap back", [{}, { database: -DAY }, {}], 'degraded'],
  ['a failover to a wrong clock', [{}, { elapsed: HOUR, database: HOUR - 5 * MINUTE }], 'degraded'],
  ["the database's leap and then its own", [{}, { database: DAY }, { own: HOUR }], 'unable'],
  ['a suspended machine', [{}, { own: HOUR, database: HOUR }], 'healthy'],
])('%s', async ([, steps, expected]) => {
  const clock = new FakeClock(START);
  const check = new ClockCheck(clock);
  let databaseNow = START;
  for (const { own = 0, database = 0, elapsed = 0, poll = true } of steps) {
    await clock.advance(250 + elapsed);
    clock.jump(own);
    databaseNow += 250 + database;
    if (poll) check.record(databaseNow, clock.monotonic());
  }
  expect(check.problem ? 'unable' : check.warning ? 'degraded' : 'healthy').toBe(expected);
});

test('an answer that was long on its way is not taken for a wrong clock', async () => {
  const clock = new FakeClock(START);
  const check = new ClockCheck(clock);
  check.record(START, 0);
  await clock.advance(5 * MINUTE);
  check.record(START, 0);
  expect([check.problem, check.warning]).toEqual([undefined, undefined]);
});
