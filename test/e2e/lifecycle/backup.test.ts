import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SvidServiceService } from '@keybound/protocol';
import { X509Svid, credentialOf } from '@keybound/spiffe';
import { createCsr, generateKeyPair } from '@keybound/pki';
import {
  eventually,
  keybound,
  scratchFolder,
  TestIssuer,
  TestPostgres,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import { beforeAll, expect, test } from 'vitest';
import { joinRequest, ops, ORDER, redeem, SHOP, tryToStart } from './replica-support.js';

const folder = scratchFolder();
const file = join(folder, 'keybound.backup');
const refused = (text) => ({ status: 1, stderr: expect.stringContaining(text) });
let postgres, original, env, joined, unusedToken, published;
const received = [];

beforeAll(async () => {
  postgres = await TestPostgres.start();
  env = { KEYBOUND_ENCRYPTION_KEY: postgres.encryptionKey };
  original = await TestIssuer.start({ env });
  // More than a page of rows.
  await original.apply(...SHOP, ...Array.from({ length: 1200 }, (_, index) => workloadIdentity(`bulk/w${index}`)));
  const { privateKey } = await generateKeyPair();
  const request = {
    ...joinRequest(await original.joinToken('shop/checkout')),
    order: { ...ORDER, csr: await createCsr(privateKey) },
  };
  joined = credentialOf(
    X509Svid.parse((await original.admin.call(SvidServiceService.mintSvid, request)).svid.chain),
    privateKey,
  );
  unusedToken = await original.joinToken('shop/checkout');
  published = (await original.https('/spiffe/bundle')).body;
});

test('a backup of an issuer that is minting has all that was issued before it, and only its owner can read it', async () => {
  let running = true;
  const minting = (async () => {
    const order = { ...ORDER, spiffeId: workloadId('shop/checkout') };
    while (running && received.length < 20_000)
      received.push(
        X509Svid.parse((await original.admin.call(SvidServiceService.mintSvid, { order })).svid.chain).serial,
      );
  })();
  await eventually(() => expect(received.length).toBeGreaterThan(10));
  const before = [...received];
  const outcome = await keybound(['backup', '--data-dir', original.dataDir, '--out', file]).finally(
    () => (running = false),
  );
  await minting;
  expect(outcome).toMatchObject({ status: 0, stdout: expect.stringContaining('resources: 1202') });
  const text = readFileSync(file, 'utf8');
  expect(before.filter((serial) => !text.includes(serial))).toEqual([]);
  for (const secret of ['PRIVATE KEY', unusedToken, postgres.encryptionKey]) expect(text).not.toContain(secret);
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect(await keybound(['backup', '--data-dir', original.dataDir, '--out', file])).toMatchObject(refused('exists'));
  expect(readdirSync(folder)).toEqual(['keybound.backup']);
});

test('an issuer moves from SQLite to PostgreSQL and back, and workloads carry on', async () => {
  await original.stop();
  const url = await postgres.createDatabase();
  expect(await tryToStart(postgres.replica(url).env, original.dataDir)).toMatchObject(refused('keybound restore'));
  const fromSqlite = await keybound(['backup', '--data-dir', original.dataDir, '--out', '-']);
  expect(await keybound(['restore', '-', '--database-url', url], { input: fromSqlite.stdout })).toMatchObject({
    status: 0,
  });
  expect(await tryToStart(postgres.replica(url).env, original.dataDir)).toMatchObject(refused('is left over'));

  const dataDir = join(scratchFolder(), 'new');
  const fromPostgres = await keybound(['backup', '--database-url', url, '--out', '-']);
  const rows = ({ stdout }) =>
    stdout
      .split('\n')
      .slice(1, -2)
      .filter((line) => !line.includes('"example.org"]'));
  expect(rows(fromPostgres)).toEqual(rows(fromSqlite));
  expect(await keybound(['restore', '-', '--data-dir', dataDir], { input: fromPostgres.stdout })).toMatchObject({
    status: 0,
  });

  for (const moved of await Promise.all([
    TestIssuer.start(postgres.replica(url)),
    TestIssuer.start({ dataDir, env }),
  ])) {
    const { keys, spiffe_sequence } = (await moved.https('/spiffe/bundle')).body;
    expect(keys).toEqual(published.keys);
    expect(spiffe_sequence).toBeGreaterThan(published.spiffe_sequence);
    expect(
      await moved.as(joined, (channel) => channel.call(SvidServiceService.mintSvid, { order: ORDER })),
    ).toHaveProperty('svid');
    await expect(moved.token(joined, 'billing/payments')).resolves.toMatch(/^ey/);
    await expect(redeem(moved, unusedToken)).resolves.toHaveProperty('svid');
    await moved.stop();
  }
  expect(await keybound(['restore', file, '--database-url', url])).toMatchObject(refused('is not empty'));
  expect(await keybound(['restore', file, '--data-dir', dataDir])).toMatchObject(refused('is not empty'));
});

test('a database that is emptied gets no new authority, from a running replica or a starting one, and can be restored', async () => {
  const url = await postgres.createDatabase();
  const replica = await TestIssuer.start(postgres.replica(url));
  const backup = await keybound(['backup', '--database-url', url, '--out', '-']);
  const roots = readFileSync(replica.trustBundle, 'utf8');
  await postgres.sql(url, 'TRUNCATE authority, authority_keys, issuances CASCADE');

  const rotated = await keybound(['ca', 'rotate', '--compromised', '--data-dir', replica.dataDir]);
  expect(rotated.status).toBe(1);
  expect(await ops(replica, '/readyz')).toMatchObject({ status: 503, body: expect.stringContaining('been emptied') });
  await replica.stop();
  expect(await tryToStart(postgres.replica(url).env, replica.dataDir)).toMatchObject(refused('new authority'));

  expect(await keybound(['restore', '-', '--database-url', url], { input: backup.stdout })).toMatchObject({
    status: 0,
  });
  await replica.start();
  expect(readFileSync(replica.trustBundle, 'utf8')).toBe(roots);
  await replica.stop();
});

test('a backup that is cut short, altered or from a newer release restores nothing', async () => {
  const url = await postgres.createDatabase();
  const text = readFileSync(file, 'utf8');
  const bad = join(scratchFolder(), 'bad');
  for (const [contents, message] of [
    [text.slice(0, text.lastIndexOf('{')), 'its end is missing'],
    [text.replace('bulk/w1199', 'bulk/x1199'), 'checksum does not match'],
    [text.replace('"migrations":[', '"migrations":["Future9999999999999",'), 'from a newer release'],
    ['SQLite format 3', 'not a file from "keybound backup"'],
  ]) {
    writeFileSync(bad, contents);
    expect(await keybound(['restore', bad, '--database-url', url])).toMatchObject(refused(message));
  }
  expect(await postgres.sql(url, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")).toEqual([]);
});
