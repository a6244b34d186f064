import { DAY, HOUR, MINUTE, SECOND } from '@keybound/timing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { reckon, reckoningAt } from './reckoning.js';

const START = 1000 * DAY;
const PROBATION = 3 * DAY;
const YEAR = 365 * DAY;

/** Each step is how far the wall clock leaps, and then how long the issuer runs. Returns how far settled time is behind. */
function lagAfter(steps) {
  let [now, reckoning] = [START, reckoningAt(START)];
  for (const [leapMs, ranMs] of steps) {
    reckoning = reckon(reckoning, 0, (now += leapMs), PROBATION);
    reckoning = reckon(reckoning, ranMs, (now += ranMs), PROBATION);
  }
  return now - reckoning.settledAt;
}

// prettier-ignore
test.each([
  ['a clock that runs true', [[0, YEAR]], 0],
  ['a quick restart', [[5 * SECOND, 0]], 0],
  ['a leap that is still on probation', [[YEAR, PROBATION - 1]], YEAR],
  ['a leap that has stood', [[YEAR, PROBATION]], 0],
  ['a leap after a long steady run', [[0, YEAR], [HOUR, DAY]], HOUR],
  ['a leap that is undone', [[YEAR, DAY], [-YEAR, 0]], 0],
  ['a leap that is partly undone', [[YEAR, 2 * DAY], [HOUR - YEAR, 2 * DAY]], HOUR],
  ['a leap during the probation of a gap', [[HOUR, 2 * DAY], [YEAR, DAY]], YEAR],
  ['a clock that is set back', [[-YEAR, MINUTE]], 0],
  ['a clock that is set back, and then right', [[-HOUR, MINUTE], [HOUR, DAY]], HOUR],
])('%s', (_, steps, lagMs) => {
  expect(lagAfter(steps)).toBe(lagMs);
});

test('an issuer that is stopped every night does not fall ever further behind', () => {
  expect(lagAfter(Array(1000).fill([16 * HOUR, 8 * HOUR]))).toBeLessThanOrEqual(18 * 16 * HOUR);
});

test('while no wrong time stands for a whole probation, settled time is never ahead of the true time', () => {
  const hours = (min, max) => fc.integer({ min, max }).map((count) => count * HOUR);
  const episode = fc.record({
    downMs: hours(0, 9000),
    errorMs: hours(-9000, 9000),
    wrongMs: hours(0, 71),
    rightMs: hours(0, 200),
  });
  fc.assert(
    fc.property(fc.array(episode, { minLength: 1, maxLength: 10 }), (episodes) => {
      let [time, reckoning] = [START, reckoningAt(START)];
      for (const { downMs, errorMs, wrongMs, rightMs } of episodes) {
        time += downMs;
        for (const [offsetMs, ranMs] of [
          [errorMs, 0],
          [errorMs, wrongMs],
          [0, 0],
          [0, rightMs],
        ]) {
          reckoning = reckon(reckoning, ranMs, (time += ranMs) + offsetMs, PROBATION);
          expect(reckoning.settledAt).toBeLessThanOrEqual(time);
        }
      }
    }),
  );
});
