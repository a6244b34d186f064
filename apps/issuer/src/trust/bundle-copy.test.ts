import { createLogger } from '@keybound/daemon';
import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { BundleCopy, CONFIRM_WITHIN_MS } from './bundle-copy.js';

/** A copy whose writes end only when the test ends them. */
function scene() {
  const [clock, writes] = [new FakeClock(), []];
  const write = () => new Promise((resolve, reject) => writes.push({ resolve, reject }));
  return { clock, writes, copy: new BundleCopy({ warning: 'stale', write }, clock, createLogger('test', 'silent')) };
}

test('a write that began before a change does not vouch for it', async () => {
  const { clock, writes, copy } = scene();
  void copy.update();
  await clock.advance(1);
  const confirmed = copy.confirm();
  writes[0].resolve();
  await clock.advance(1);
  writes[1].reject(new Error('the disk is full'));
  expect(await confirmed).toBe('stale: the disk is full');
});

test('a write that hangs does not hold up the answer', async () => {
  const { clock, copy } = scene();
  const confirmed = copy.confirm();
  await clock.advance(CONFIRM_WITHIN_MS);
  expect(await confirmed).toBe('stale: its write has taken over 15s');
});

test('it is tried until it works, and then left alone', async () => {
  const { clock, writes, copy } = scene();
  void copy.update();
  for (let failures = 0; failures < 10; failures++) {
    await clock.advance(5000);
    writes[failures].reject(new Error('the disk is full'));
  }
  await clock.advance(5000);
  writes[10].resolve();
  await clock.advance(3_600_000);
  expect([writes.length, copy.problem]).toEqual([11, undefined]);
});
