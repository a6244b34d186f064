import 'reflect-metadata';
import { renameSync } from 'node:fs';
import { createLogger, Health } from '@keybound/daemon';
import { eventually, FakeClock, scratchFolder } from '@keybound/testing';
import { expect, onTestFinished, test } from 'vitest';
import { Database } from './database.js';
import { sqlitePath } from './sqlite-engine.js';
import { WriteProbe } from './write-probe.js';

async function start() {
  const [dataDir, clock, health] = [scratchFolder(), new FakeClock(), new Health()];
  const log = createLogger('test', 'silent');
  const database = await Database.open({ dataDir }, log, clock);
  const probe = new WriteProbe(database, clock, log, health);
  await probe.onApplicationBootstrap();
  onTestFinished(() => (probe.onModuleDestroy(), database.onApplicationShutdown()));
  const becomes = (state) =>
    eventually(async () => {
      await clock.advance(1000);
      expect(health.report().state).toBe(state);
    });
  return { database, clock, health, becomes, path: sqlitePath(dataDir) };
}

test('an idle issuer notices that writes fail, says why, and recovers by itself', async () => {
  const { health, becomes, path } = await start();
  expect(health.report().state).toBe('healthy');
  renameSync(path, `${path}.aside`);
  await becomes('degraded');
  expect(health.report().findings).toMatchObject([{ cause: expect.stringContaining('deleted or replaced') }]);
  renameSync(`${path}.aside`, path);
  await becomes('healthy');
});

test("a caller's failed write shows at once", async () => {
  const { database, health } = await start();
  await expect(database.transaction((manager) => manager.query('DELETE FROM missing'))).rejects.toThrow();
  expect(health.report().state).toBe('degraded');
});

test('a write that hangs is a fault too', async () => {
  const { database, clock, health, becomes } = await start();
  let release;
  void database.transaction(() => new Promise((resolve) => (release = resolve)));
  await clock.advance(21_000);
  expect(health.report().findings).toMatchObject([{ cause: expect.stringContaining('has been waiting') }]);
  release();
  await becomes('healthy');
});
