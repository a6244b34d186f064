import dns from 'node:dns/promises';
import { syncBuiltinESMExports } from 'node:module';
import { eventually, TcpProxy, TestPostgres } from '@keybound/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { revoke } from '../../integration/revocation-scene.js';
import { ops, SHOP, withPort } from '../lifecycle/replica-support.js';
import { becomes, insert, openDatabase, PATIENCE_MS, startIssuer, unavailable } from './storage-scene.js';

const OURS = "FROM pg_stat_activity WHERE application_name = 'keybound'";

/** A primary, its standby, and a name that leads to the primary. */
async function startServers() {
  const primary = await TestPostgres.start();
  const url = await primary.createDatabase();
  const [standby, name] = await Promise.all([primary.startStandby(), TcpProxy.to(primary.port)]);
  onTestFinished(() => Promise.all([name.close(), primary.stop(), standby.stop()]));
  const onStandby = (statement) => standby.sql(withPort(url, standby.port), statement);
  const replayed = async () => {
    const [position] = await primary.sql(url, 'SELECT pg_current_wal_lsn()');
    const isThere = `SELECT pg_last_wal_replay_lsn() >= '${position}'`;
    await eventually(async () => expect(await onStandby(isThere)).toEqual(['t']), PATIENCE_MS);
  };
  return { primary, standby, name, url, onStandby, replayed, named: withPort(url, name.port) };
}

const isBanned = (issuer, credential) =>
  eventually(() => expect(issuer.token(credential, 'billing/payments')).rejects.toMatchObject({ code: 'revoked' }));

test('after a switchover a replica is stale until it finds the new primary, and then knows of the ban', async () => {
  const { primary, standby, name, url, named, onStandby, replayed } = await startServers();
  const bothHosts = url.replace(`:${primary.port}`, `:${primary.port},127.0.0.1:${standby.port}`);
  const [byName, byList] = await Promise.all([
    startIssuer(primary.replica(named, ['--database-grace=5s'])),
    startIssuer(primary.replica(`${bothHosts}?target_session_attrs=read-write`)),
  ]);
  await byName.apply(...SHOP);
  const { credential } = await byName.mint('shop/checkout');

  await primary.configure('default_transaction_read_only', 'on');
  await becomes(byList, 'degraded', 'takes no writes');
  await expect(byList.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);
  await primary.sql(url, `SELECT pg_terminate_backend(pid) ${OURS}`);
  await replayed();
  await onStandby('SELECT pg_promote()');
  await becomes(byList, 'healthy');
  await revoke(byList, { spiffeId: byList.id('shop/checkout') });

  await becomes(byName, 'unable', 'takes no writes');
  await expect(byName.token(credential, 'billing/payments')).rejects.toMatchObject(unavailable('--database-grace'));
  name.moveTo(standby.port);
  await becomes(byName, 'healthy');
  await isBanned(byName, credential);
});

test('while the name leads to a standby that is behind, a replica is not current, and keeps no connection there', async () => {
  const { primary, standby, name, url, named, onStandby, replayed } = await startServers();
  const [issuer, other] = await Promise.all([
    startIssuer(primary.replica(named, ['--database-timeout=3s'])),
    startIssuer(primary.replica(`${url}?application_name=other`)),
  ]);
  await issuer.apply(...SHOP);
  const { credential } = await issuer.mint('shop/checkout');
  await replayed();
  await onStandby('SELECT pg_wal_replay_pause()');

  // The poll stays with the primary, and so hears of a ban that the standby does not have.
  name.moveTo(standby.port);
  const poll = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ShareLock'";
  await primary.sql(url, `SELECT pg_terminate_backend(pid, 30000) ${OURS} AND pid NOT IN (${poll})`);
  await eventually(() => expect(issuer.mint('shop/checkout')).rejects.toMatchObject(unavailable('it is read-only')));
  await revoke(other, { spiffeId: other.id('shop/checkout') });
  await becomes(issuer, 'degraded', 'may not know of a revocation');
  const lag = /^keybound_database_lag_seconds (.+)$/m.exec((await ops(issuer, '/metrics')).body)[1];
  expect(Number(lag)).toBeGreaterThan(3);

  name.moveTo(primary.port);
  await becomes(issuer, 'healthy');
  await isBanned(issuer, credential);
  expect(await onStandby(`SELECT count(*) ${OURS}`)).toEqual(['0']);

  // With no primary to be had, it starts on what the standby has, and says so.
  await issuer.stop();
  name.moveTo(standby.port);
  await issuer.start();
  await becomes(issuer, 'degraded', 'takes no writes');
  name.moveTo(primary.port);
  await becomes(issuer, 'healthy');
  await isBanned(issuer, credential);
});

test("of a name's addresses, the one that takes writes is found", async () => {
  const { primary, standby, name, url } = await startServers();
  name.moveTo(standby.port);
  const second = await TcpProxy.to(primary.port, { host: '127.0.0.2', port: name.port });
  const lookup = vi.spyOn(dns, 'lookup').mockResolvedValue([
    { address: '127.0.0.1', family: 4 },
    { address: '127.0.0.2', family: 4 },
  ]);
  syncBuiltinESMExports();
  onTestFinished(() => (second.close(), lookup.mockRestore(), syncBuiltinESMExports()));
  const database = await openDatabase({ url: withPort(url, name.port).replace('127.0.0.1', 'localhost') });
  await database.add('written');
  expect(await primary.sql(url, 'SELECT id FROM resources')).toEqual(['written']);
});

test('while a synchronous standby is away, nothing is acknowledged and no more than 9 connections are held', async () => {
  const { primary, standby, url } = await startServers();
  const database = await eventually(() => openDatabase({ url, databaseTimeout: 2000 }), PATIENCE_MS);
  await primary.configure('synchronous_standby_names', 'standby');
  await standby.stop();
  const count = async (where = '') => Number(await primary.sql(url, `SELECT count(*) ${OURS} ${where}`));

  // The server confirms a commit whose wait an administrator cancels, though no standby has it.
  const cancelled = database.add('cancelled').catch((error) => error);
  await eventually(async () => {
    expect(await primary.sql(url, `SELECT pg_cancel_backend(pid) ${OURS} AND wait_event = 'SyncRep'`)).toEqual(['t']);
  });
  expect(await cancelled).toMatchObject({ reason: 'unavailable' });

  for (let round = 0; round < 4; round++) {
    const outcomes = await Promise.allSettled([1, 2, 3, 4, 5, 6].map((each) => database.add(`${round}.${each}`)));
    expect(outcomes.filter(({ status }) => status === 'fulfilled')).toEqual([]);
  }
  await expect(database.add('refused')).rejects.toThrow('it does not confirm commits');
  expect(await count("AND wait_event = 'SyncRep'")).toBeGreaterThan(0);
  expect(await count()).toBeLessThanOrEqual(9);
  expect(await database.ids()).toEqual(['cancelled']);

  await standby.start();
  await eventually(() => database.transaction((manager) => manager.deleteAll('resources')), PATIENCE_MS);
});

test('a commit is not acknowledged after a swallowed error, and one whose answer is lost frees its connection', async () => {
  const postgres = await TestPostgres.start();
  const [url, proxy] = [await postgres.createDatabase(), await TcpProxy.to(postgres.port)];
  onTestFinished(() => Promise.all([proxy.close(), postgres.stop()]));
  const database = await eventually(() => openDatabase({ url: withPort(url, proxy.port), databaseTimeout: 2000 }));
  const swallowing = database.transaction(async (manager) => {
    await insert(manager, 'twice');
    await insert(manager, 'twice').catch(() => undefined);
  });
  await expect(swallowing).rejects.toMatchObject({ reason: 'unavailable' });
  const unanswered = database.transaction((manager) => insert(manager, 'lost').then(() => proxy.stall()));
  await expect(unanswered).rejects.toThrow('it does not confirm commits');
  await eventually(() => database.add('kept'), PATIENCE_MS);
  expect(await database.ids()).toEqual(['kept']);
});
