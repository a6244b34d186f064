import { IssuerError } from '@keybound/protocol';
import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { FeedHealth } from './feed-health.js';

const refused = new IssuerError('unreachable', 'connection refused', true);

test.each([
  ['a recent heartbeat', undefined, true, 10_000, undefined],
  ['three missed heartbeats', undefined, true, 30_001, 'degraded'],
  ['a failure since the last message', refused, true, 1001, 'degraded'],
  ['a message since the last failure', refused, true, 999, undefined],
  ['a failure of something else', new Error('Redis cannot be reached'), true, 1001, undefined],
  ['no keys', refused, false, Infinity, 'unable'],
])('with %s', async (_, error, ready, feedAgeMs, state) => {
  const clock = new FakeClock();
  const health = new FeedHealth(clock);
  health.note(error);
  await clock.advance(1000);
  const finding = health.check({ ready, feedAgeMs });
  expect(finding?.state).toBe(state);
  if (finding && error) expect(finding.cause).toContain('connection refused');
});
