import 'reflect-metadata';
import { createLogger } from '@keybound/daemon';
import { eventually, scratchFolder, TestIssuer, type TestIssuerOptions } from '@keybound/testing';
import { systemClock } from '@keybound/timing';
import { expect, onTestFinished } from 'vitest';
import { parseDatabaseUrl } from '../../../apps/issuer/dist/storage/database-url.js';
import { Database } from '../../../apps/issuer/dist/storage/database.js';
import { ops } from '../lifecycle/replica-support.js';

const log = createLogger('test', 'silent');

export const PATIENCE_MS = 60_000;

export const unavailable = (text: string) => ({ code: 'unavailable', message: expect.stringContaining(text) });

export async function startIssuer(options: TestIssuerOptions): Promise<TestIssuer> {
  const issuer = await TestIssuer.start(options);
  onTestFinished(() => issuer.stop('SIGKILL'));
  return issuer;
}

/** Waits until /readyz shows this state, with `cause` among its lines. */
export function becomes(issuer: TestIssuer, state: 'healthy' | 'degraded' | 'unable', cause = ''): Promise<void> {
  const body = state === 'healthy' ? 'ok\n' : expect.stringContaining(cause);
  const expected = { status: state === 'unable' ? 503 : 200, body };
  return eventually(async () => expect(await ops(issuer, '/readyz')).toEqual(expected), PATIENCE_MS);
}

/** The issuer's storage alone, in this process. */
export async function openDatabase({ url = '', env = {}, dataDir = scratchFolder(), databaseTimeout = 5000 }) {
  const databaseUrl = url ? parseDatabaseUrl(url, env) : undefined;
  const database = await Database.open({ dataDir, databaseUrl, databaseTimeout }, log, systemClock);
  let closed;
  const close = () => (closed ??= database.onApplicationShutdown());
  onTestFinished(close);
  return Object.assign(database, {
    close,
    add: (id: string) => database.transaction((manager) => insert(manager, id)),
    ids: async () =>
      (await database.snapshot((m) => m.query('SELECT id FROM resources ORDER BY id'))).map(({ id }) => id),
  });
}

export function insert(manager, id: string) {
  return manager.insert('resources', { id, json: '{}', source: 'admin', lineage: '' });
}
