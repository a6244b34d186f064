import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { RetryAfter } from './retry-after.js';

const date = 'Mon, 01 Jan 2001 00:00:00 GMT';

test.each([
  [429, { 'retry-after': '8' }, 8000],
  [503, { 'retry-after': '8' }, 8000],
  [429, { 'retry-after': 'Mon, 01 Jan 2001 00:00:08 GMT', date }, 8000],
  [429, { 'retry-after': '86400' }, 60_000],
  [429, { 'retry-after': 'soon', date }, 1000],
  [429, {}, 1000],
  [503, {}, 0],
  [403, { 'retry-after': '8' }, 0],
])('%i with %j is a pause of %i ms', (statusCode, headers, ms) => {
  const pause = new RetryAfter(new FakeClock());
  pause.note({ statusCode, headers });
  expect(pause.leftMs).toBe(ms);
});

test('a pause can grow, and neither a shorter one nor the wall clock ends it', async () => {
  const clock = new FakeClock();
  const pause = new RetryAfter(clock);
  const ask = (seconds) => pause.note({ statusCode: 429, headers: { 'retry-after': seconds } });
  ask('4');
  const ended = pause.passed(new AbortController().signal).then(() => clock.monotonic());
  for (const seconds of ['8', '1']) ask(seconds);
  clock.jump(3_600_000);
  await clock.advance(20_000);
  expect(await ended).toBe(8000);
});
