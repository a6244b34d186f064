// The same tests on both databases.
import 'reflect-metadata';
import { setTimeout } from 'node:timers/promises';
import { createLogger, Health } from '@keybound/daemon';
import { certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { eventually, scratchFolder, TestCa, TestPostgres, workloadId } from '@keybound/testing';
import { systemClock } from '@keybound/timing';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { changesSince, logCommit } from '../../../apps/issuer/dist/policy/resource-log.js';
import { databaseUrl } from '../../../apps/issuer/dist/storage/database-url.js';
import { Database, inChunks } from '../../../apps/issuer/dist/storage/database.js';
import { Pruner } from '../../../apps/issuer/dist/storage/pruner.js';
import { resourceChangeTable } from '../../../apps/issuer/dist/storage/replication-tables.js';
import { SettledTime } from '../../../apps/issuer/dist/storage/settled-time.js';
import { issuanceTable, resourceTable } from '../../../apps/issuer/dist/storage/tables.js';

const log = createLogger('test', 'silent');
const resource = (id) => ({ id, json: '{}', source: 'admin', lineage: '' });
let postgres;
beforeAll(async () => void (postgres = await TestPostgres.start()));

const at = (url) => ({ dataDir: scratchFolder(), databaseUrl: url && databaseUrl.parse(url), databaseTimeout: 5000 });

async function open(location) {
  const database = await Database.open(location, log, systemClock);
  onTestFinished(() => database.onApplicationShutdown());
  return database;
}

describe.each(['SQLite', 'PostgreSQL'])('%s', (kind) => {
  const newStore = async () => at(kind === 'SQLite' ? undefined : await postgres.createDatabase());

  test('the migrations build exactly the tables that the code describes', async () => {
    const database = await open(await newStore());
    expect(
      (await database.transaction(({ dataSource }) => dataSource.driver.createSchemaBuilder().log())).upQueries,
    ).toEqual([]);
  });

  test('a transaction that fails leaves nothing, and takes no concurrent one with it', async () => {
    const database = await open(await newStore());
    const insert = (...ids) =>
      database.transaction(async (manager) => {
        for (const id of ids) await manager.insert(resourceTable, resource(id));
        if (ids.includes('e')) throw new RangeError();
      });
    expect(await Promise.allSettled([insert('a', 'b', 'a'), insert('c', 'd'), insert('e')])).toMatchObject([
      { reason: { reason: 'unavailable' } },
      { status: 'fulfilled' },
      { reason: { name: 'RangeError' } },
    ]);
    expect(await database.transaction((manager) => manager.find(resourceTable))).toMatchObject([
      { id: 'c' },
      { id: 'd' },
    ]);
  });

  test('exclusive transactions never overlap', async () => {
    const database = await open(await newStore());
    const append = () =>
      database.exclusively('resources', async (manager) => {
        const count = await manager.count(resourceTable);
        await setTimeout(5);
        await manager.insert(resourceTable, resource(String(count)));
        return count;
      });
    expect((await Promise.all(Array.from({ length: 8 }, append))).sort()).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  });

  test('catching up reads only what changed, the log is bounded, and a start reads no history', async () => {
    const database = await open(await newStore());
    await database.transaction(async (manager) => {
      await manager.insert(resourceTable, ['a', 'b', 'c'].map(resource));
      const first = await logCommit(manager, undefined, ['a', 'b', 'c']);
      const second = await logCommit(manager, first, ['b', 'deleted']);
      expect(await changesSince(manager, first)).toMatchObject({
        position: second,
        ids: ['b', 'deleted'],
        rows: [{ id: 'b' }],
      });
      expect(await changesSince(manager, second)).toMatchObject({ position: second, ids: [], rows: [] });
      const last = await logCommit(manager, { revision: 5000 }, ['a']);
      expect(await manager.count(resourceChangeTable)).toBe(1);
      for (const position of [second, undefined]) {
        expect(await changesSince(manager, position)).toMatchObject({
          position: last,
          ids: 'all',
          rows: { length: 3 },
        });
      }
    });
  });

  test('pruning takes every record that is past the retention, and no other', async () => {
    const database = await open(await newStore());
    const record = (serial, expiresAt) => ({
      serial,
      spiffeId: '',
      signerId: '',
      attestedBy: 'admin',
      lineage: null,
      thumbprint: '',
      issuedAt: 0,
      expiresAt,
    });
    const kept = [record('recent', Date.now() - 1000), record('valid', Date.now() + 3_600_000)];
    const rows = [
      ...kept,
      ...Array.from({ length: 2100 }, (_, index) => record(`old${index}`, Date.now() - 7_200_000)),
    ];
    for (const chunk of inChunks(rows)) await database.transaction((manager) => manager.insert(issuanceTable, chunk));
    const settings = { recordRetention: 3_600_000, maxSvidTtl: 3_600_000, refreshHint: 60_000 };
    const time = await SettledTime.load(settings, database, systemClock, new Health());
    const pruner = new Pruner(settings, log, systemClock, database, time);
    pruner.onApplicationBootstrap();
    onTestFinished(() => pruner.onModuleDestroy());
    const left = () =>
      database.transaction((manager) => manager.find(issuanceTable, { order: { serial: 'ASC' }, take: 3 }));
    await eventually(async () => expect(await left()).toMatchObject(kept));
  });

  test('a database from a newer release is refused, and no migration runs on it', async () => {
    const store = await newStore();
    const newer = await Database.open(store, log, systemClock);
    await newer.transaction((manager) =>
      manager.query("UPDATE migrations SET name = 'Future9999999999999' WHERE id = 1"),
    );
    await newer.onApplicationShutdown();
    // Had it tried the migration that now seems to be missing, the error would be about a table that exists.
    await expect(Database.open(store, log, systemClock)).rejects.toThrow(
      /from a newer release of Keybound, and was left untouched/,
    );
  });
});

test('racing first starts migrate once, and a follower whose reload fails is behind until it succeeds', async () => {
  const url = await postgres.createDatabase();
  const [writer, reader] = await Promise.all(Array.from({ length: 4 }, () => open(at(url))));
  expect(await postgres.sql(url, 'SELECT count(*) - count(DISTINCT name) FROM migrations')).toEqual(['0']);
  let [isBroken, attempts] = [false, 0];
  reader.follow('federation', async () => {
    attempts++;
    if (isBroken) throw new Error('broken');
  });
  await eventually(() => expect(attempts).toBe(1));
  isBroken = true;
  await writer.exclusively('federation', async (_, announce) => announce());
  const announcedAt = performance.now();
  await eventually(() => expect(attempts).toBeGreaterThan(3));
  expect(performance.now() - reader.ageMs).toBeLessThanOrEqual(announcedAt);
  isBroken = false;
  await eventually(() => expect(performance.now() - reader.ageMs).toBeGreaterThan(announcedAt));
});

test('commits are synchronous whatever the server prefers, and TLS is checked as sslmode says', async () => {
  const url = await postgres.createDatabase();
  await expect(open(at(`${url}?sslmode=require`))).rejects.toThrow(/does not support SSL/);
  const [ca, stranger] = await Promise.all([TestCa.create(), TestCa.create()]);
  const { chain, privateKey } = await ca.issueUnchecked(workloadId('data/postgres'), { dnsNames: ['localhost'] });
  const [cert, key] = [
    postgres.writeFile('tls.crt', certificatesToPem(chain)),
    postgres.writeFile('tls.key', privateKeyToPem(privateKey)),
  ];
  const [root, otherRoot] = [ca, stranger].map(({ bundle }, index) =>
    postgres.writeFile(`ca${index}.crt`, certificatesToPem(bundle.roots)),
  );
  await postgres.stop();
  await postgres.start({
    ssl: 'on',
    ssl_cert_file: cert,
    ssl_key_file: key,
    ssl_ca_file: root,
    synchronous_commit: 'off',
  });

  const session = async (target) => {
    const sql =
      "SELECT ssl, client_dn, current_setting('synchronous_commit') AS sync FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    return (await (await open(at(target))).transaction((manager) => manager.query(sql)))[0];
  };
  const named = url.replace('127.0.0.1', 'localhost');
  expect(await session(`${named}?sslrootcert=${root}&sslcert=${cert}&sslkey=${key}`)).toEqual({
    ssl: true,
    client_dn: '/O=Test',
    sync: 'on',
  });
  expect(await session(`${url}?sslmode=verify-ca&sslrootcert=${root}`)).toMatchObject({ ssl: true });
  expect(await session(`${url}?sslmode=require`)).toMatchObject({ ssl: true });
  await expect(session(`${url}?sslmode=verify-full&sslrootcert=${root}`)).rejects.toThrow(/does not match/);
  await expect(session(`${named}?sslmode=require&sslrootcert=${otherRoot}`)).rejects.toThrow(/certificate/);
  await expect(session(`${named}?sslmode=verify-full`)).rejects.toThrow(/certificate/);
});
