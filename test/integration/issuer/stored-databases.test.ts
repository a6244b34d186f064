// Every release must open what earlier ones stored. To add this release's, before it is published:
//   WRITE_FIXTURE=1 npm test -- stored-databases
// It is checked from the next run on. held.json has what a workload and an app held when the fixture was written.
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createCsr, generateKeyPair } from '@keybound/pki';
import { AdminServiceService as Admin, SvidServiceService } from '@keybound/protocol';
import { keybound, scratchFolder, TestIssuer } from '@keybound/testing';
import { TestUpstream } from '@keybound/testing/login';
import { DAY } from '@keybound/timing';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { TABLES } from '../../../apps/issuer/dist/storage/tables.js';

const ROOT = join(import.meta.dirname, '../../..');
const FIXTURES = join(ROOT, 'test/fixtures/databases');
const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json')));
// Public, so the keys in the fixtures are too.
const env = { KEYBOUND_ENCRYPTION_KEY: 'the secret of the stored test databases' };
const upstream = await TestUpstream.start();
afterAll(() => upstream.stop());

if (process.env.WRITE_FIXTURE) {
  const { writeFixture } = await import('./write-database-fixture.js');
  test('writes the fixture', { timeout: 240_000 }, () => writeFixture(join(FIXTURES, version), env));
}

async function startAt(dataDir, now, args = []) {
  const clock = `const real = Date.now; Date.now = () => real() + ${now - Date.now()}`;
  const NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ''} --import=data:text/javascript,${encodeURIComponent(clock)}`;
  const issuer = await TestIssuer.start({ dataDir, args, env: { ...env, NODE_OPTIONS } });
  onTestFinished(() => issuer.stop());
  return issuer;
}

/** The rows of a backup, by table. */
function tablesOf(backup) {
  const tables = {};
  let [rows, columns] = [[], []];
  for (const entry of backup
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))) {
    if (entry.table) [rows, columns] = [(tables[entry.table] = []), entry.columns];
    if (Array.isArray(entry)) rows.push(Object.fromEntries(columns.map((name, index) => [name, entry[index]])));
  }
  return tables;
}

describe.skipIf(process.env.WRITE_FIXTURE).each(readdirSync(FIXTURES))('what release %s stored', (release) => {
  const file = (name) => join(FIXTURES, release, name);
  const backup = readFileSync(file('keybound.backup'), 'utf8');
  const takenAt = Date.parse(JSON.parse(backup.split('\n')[0]).takenAt);
  const stored = tablesOf(backup);
  const copy = () => {
    const dataDir = scratchFolder();
    cpSync(file('keybound.db'), join(dataDir, 'keybound.db'));
    return dataDir;
  };

  /** Has the issuer mint, and says of each of its roots whether it is a stored one. */
  async function mint(issuer, now) {
    const { credential, bundle } = await issuer.mint('shop/checkout');
    credential.svid.verify(bundle, now + 120_000);
    return bundle.roots.map((root) => stored.authority_keys.some((key) => key.public_pem === root.toString()));
  }

  async function expectWhole(dataDir) {
    const issuer = await startAt(dataDir, takenAt + DAY, upstream.args);
    const held = JSON.parse(readFileSync(file('held.json')));
    expect(await mint(issuer, takenAt + DAY)).toEqual([true]);

    const { resourcesJson } = await issuer.admin.call(Admin.listResources, { kind: '', namespace: '', pageToken: '' });
    expect(resourcesJson).toHaveLength(stored.resources.length);
    const call = { from: issuer.id('shop/checkout'), audience: 'https://invoices.example.org', scopes: [] };
    expect(await issuer.admin.call(Admin.explainAccess, call)).toMatchObject({ allowed: true });
    await expect(issuer.mint('shop/banned')).rejects.toMatchObject({ code: 'revoked' });
    expect((await issuer.admin.call(Admin.getStatus, {})).federation).toMatchObject([{ roots: 1 }]);

    const order = { csr: await createCsr((await generateKeyPair()).privateKey), spiffeId: '', ttlSeconds: 0 };
    const proof = { kind: { $case: 'joinToken', value: held.joinToken } };
    const { svid } = await issuer.admin.call(SvidServiceService.mintSvid, { proof, order });
    expect(svid.spiffeId).toBe(issuer.id('shop/checkout'));

    const form = { grant_type: 'refresh_token', client_id: 'pinned', refresh_token: held.refreshToken };
    // The issuer's certificate goes by its own clock.
    const answer = await issuer.https('/oauth/token', { form, ...held.clientCertificate, rejectUnauthorized: false });
    expect(answer).toMatchObject({ status: 200, body: { scope: 'invoices.read' } });
  }

  test('has a row in every table of its schema, and each of those is still a table', () => {
    const filled = Object.keys(stored).filter((table) => stored[table].length > 0);
    expect(filled).toEqual(Object.keys(stored));
    expect(TABLES.map(({ options }) => options.name)).toEqual(expect.arrayContaining(filled));
  });

  test('opens whole the next day', { timeout: 90_000 }, () => expectWhole(copy()));

  test('opens ten years on, when everything in it has expired', { timeout: 90_000 }, async () => {
    const now = takenAt + 3650 * DAY;
    // The old root is kept until the date has stood for a while.
    expect(await mint(await startAt(copy(), now), now)).toEqual([true, false]);
  });

  test('can be restored whole from its backup', { timeout: 90_000 }, async () => {
    const dataDir = scratchFolder();
    const { stdout } = await keybound(['restore', file('keybound.backup'), '--data-dir', dataDir, '--json']);
    const counts = Object.fromEntries(Object.entries(stored).map(([table, rows]) => [table, rows.length]));
    expect(JSON.parse(stdout).rows).toEqual(counts);
    await expectWhole(dataDir);
  });
});
