import { FakeClock } from '@keybound/testing';
import { expect, test, vi } from 'vitest';
import { PROBE_INTERVAL_MS, WatchedStore } from './watched-store.js';

test('it finds an outage and its end with no traffic, and stops trying once it is closed', async () => {
  const [clock, add] = [new FakeClock(), vi.fn().mockRejectedValue(new Error('down'))];
  const store = await WatchedStore.start({ add }, clock);
  expect(store.failure).toBe('down');
  expect(add).toHaveBeenCalledWith(expect.any(String), clock.now() + 70_000);
  await expect(store.add('proof', clock.now() + 1000)).rejects.toThrow('down');
  add.mockResolvedValue(false);
  await clock.advance(PROBE_INTERVAL_MS);
  expect(store.failure).toBeUndefined();
  expect(await store.add('proof', clock.now() + 1000)).toBe(false);
  store.close();
  add.mockClear();
  await clock.advance(10 * PROBE_INTERVAL_MS);
  expect(add).not.toHaveBeenCalled();
});
