import { readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createCsr, generateKeyPair } from '@keybound/pki';
import { SvidServiceService } from '@keybound/protocol';
import { X509Svid } from '@keybound/spiffe';
import {
  accessPolicy,
  eventually,
  keybound,
  scratchFolder,
  TestIssuer,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import Sqlite from 'better-sqlite3';
import { decodeJwt } from 'jose';
import { expect, onTestFinished, test } from 'vitest';

const order = {
  csr: await createCsr((await generateKeyPair()).privateKey),
  spiffeId: workloadId('shop/checkout'),
  ttlSeconds: 0,
};
const LISTEN = ['grpc', 'https', 'ops'].flatMap((name) => [`--${name}-listen`, '127.0.0.1:0']);
const startOn = (dataDir, { trustDomain = 'example.org', env = {} } = {}) =>
  keybound(['issuer', '--data-dir', dataDir, '--trust-domain', trustDomain, ...LISTEN], { env });
const redeem = (issuer, value) =>
  issuer.as(undefined, (channel) =>
    channel.call(SvidServiceService.mintSvid, { proof: { kind: { $case: 'joinToken', value } }, order }),
  );

async function start(options = {}) {
  const issuer = await TestIssuer.start(options);
  onTestFinished(() => issuer.stop('SIGKILL'));
  await issuer.apply(workloadIdentity('shop/checkout'), accessPolicy('billing/payments', { 'shop/checkout': [] }));
  return issuer;
}

function sql({ dataDir }, statement) {
  const database = new Sqlite(join(dataDir, 'keybound.db'));
  try {
    const prepared = database.prepare(statement);
    return prepared.reader ? prepared.all() : prepared.run();
  } finally {
    database.close();
  }
}

test.each(['SIGTERM', 'SIGKILL'])('keys, policy and join tokens are the same after %s', async (signal) => {
  const issuer = await start();
  const published = async () => [(await issuer.https('/spiffe/bundle')).body, (await issuer.https('/oauth/jwks')).body];
  const before = await published();
  const { credential } = await issuer.mint('shop/checkout');
  const [used, unused] = [await issuer.joinToken('shop/checkout'), await issuer.joinToken('shop/checkout')];
  await redeem(issuer, used);

  await issuer.restart(signal);

  expect(await published()).toEqual(before);
  expect((await issuer.mint('shop/checkout')).credential.svid.chain[1].raw).toEqual(credential.svid.chain[1].raw);
  await expect(issuer.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);
  await expect(redeem(issuer, used)).rejects.toMatchObject({ code: 'invalid_proof' });
  await expect(redeem(issuer, unused)).resolves.toHaveProperty('svid');
});

test('every certificate that a client received is on record after kill -9', async () => {
  const issuer = await start();
  const received = [];
  const minting = Array.from({ length: 16 }, async () => {
    for (let count = 0; count < 5000; count++)
      received.push((await issuer.admin.call(SvidServiceService.mintSvid, { order })).svid.chain);
  });
  const ended = Promise.allSettled(minting);
  await eventually(() => expect(received.length).toBeGreaterThan(200));
  await issuer.process.stop('SIGKILL');
  await ended;
  const recorded = new Set(sql(issuer, 'SELECT serial FROM issuances').map(({ serial }) => serial));
  expect(received.map((chain) => X509Svid.parse(chain).serial).filter((serial) => !recorded.has(serial))).toEqual([]);
});

test('a certificate that cannot be recorded does not leave, and costs no join token', async () => {
  const issuer = await start();
  const token = await issuer.joinToken('shop/checkout');
  sql(issuer, "CREATE TRIGGER full BEFORE INSERT ON issuances BEGIN SELECT RAISE(ABORT, 'disk full'); END");
  await expect(issuer.mint('shop/checkout')).rejects.toMatchObject({ code: 'unavailable', retryable: true });
  await expect(redeem(issuer, token)).rejects.toMatchObject({ code: 'unavailable' });
  sql(issuer, 'DROP TRIGGER full');
  await expect(redeem(issuer, token)).resolves.toHaveProperty('svid');
});

test('the data folder holds no key or join token in the clear, and only its owner can use it', async () => {
  const issuer = await start({ dataDir: join(scratchFolder(), 'new') });
  const token = await issuer.joinToken('shop/checkout');
  const files = readdirSync(issuer.dataDir).map((name) => join(issuer.dataDir, name));
  const bytes = Buffer.concat(files.filter((path) => statSync(path).isFile()).map((path) => readFileSync(path)));
  const pkcs8 = (await generateKeyPair()).privateKey.export({ format: 'der', type: 'pkcs8' }).subarray(0, 33);
  for (const secret of [token.slice(4), 'PRIVATE KEY', pkcs8, pkcs8.toString('base64'), pkcs8.toString('hex')])
    expect(bytes.includes(secret)).toBe(false);
  const mode = (name) => (statSync(join(issuer.dataDir, name)).mode & 0o777).toString(8);
  expect(['.', 'encryption.key', 'keybound.db', 'keybound.db-wal', 'admin.sock'].map(mode)).toEqual([
    '700',
    '600',
    '600',
    '600',
    '600',
  ]);
});

test('a start with the wrong secret, no secret or another trust domain says so and changes nothing', async () => {
  const issuer = await start();
  await issuer.stop();
  const keys = sql(issuer, 'SELECT * FROM authority_keys');
  const failure = (text) => ({ status: 1, stderr: expect.stringContaining(text) });
  expect(await startOn(issuer.dataDir, { trustDomain: 'other.test' })).toMatchObject(failure('that of example.org'));
  expect(await startOn(issuer.dataDir, { env: { KEYBOUND_ENCRYPTION_KEY: 'x'.repeat(40) } })).toMatchObject(
    failure('does not decrypt'),
  );
  const moved = join(scratchFolder(), 'secret');
  renameSync(join(issuer.dataDir, 'encryption.key'), moved);
  expect(await startOn(issuer.dataDir)).toMatchObject(failure('encryption.key is missing'));
  expect(sql(issuer, 'SELECT * FROM authority_keys')).toEqual(keys);

  writeFileSync(moved, `\ufeff${readFileSync(moved, 'utf8').trim()}\r\n`);
  await issuer.start(['--encryption-key-file', moved]);
  expect(readdirSync(issuer.dataDir)).not.toContain('encryption.key');
}, 60_000);

test('a lost database stops the start until it is restored, or until bundle.pem is deleted for a new authority', async () => {
  const issuer = await start();
  const [backups, store] = [join(scratchFolder(), 'backups'), ['--data-dir', issuer.dataDir]];
  const backUp = () => keybound(['backup', ...store, '--out', backups, '--keep', '1']);
  const roots = () => readFileSync(issuer.trustBundle, 'utf8');
  const loseDatabase = async () => {
    await issuer.stop();
    rmSync(join(issuer.dataDir, 'keybound.db'));
    const stderr = expect.stringMatching(
      /database is empty.*uses SQLite in.*keybound restore.*new authority.*delete .*bundle.pem/,
    );
    expect(await startOn(issuer.dataDir)).toMatchObject({ status: 1, stderr });
  };
  const original = roots();
  await backUp();
  await issuer.apply(workloadIdentity('shop/late'));
  await backUp();
  const kept = readdirSync(backups);
  expect(kept).toEqual([expect.stringMatching(/^keybound-000002-/)]);

  await loseDatabase();
  expect(roots()).toBe(original);
  expect(await backUp()).toMatchObject({ status: 1, stderr: expect.stringContaining('nothing to back up') });
  expect(readdirSync(backups)).toEqual(kept);
  expect(await keybound(['restore', backups, ...store])).toMatchObject({ status: 0 });
  await issuer.start();
  expect(roots()).toBe(original);
  await expect(issuer.mint('shop/late')).resolves.toHaveProperty('credential');

  await loseDatabase();
  rmSync(issuer.trustBundle);
  await issuer.start();
  expect(roots()).not.toBe(original);
}, 120_000);

test('a secret from the environment is never written to the folder', async () => {
  const issuer = await start({ env: { KEYBOUND_ENCRYPTION_KEY: 'y'.repeat(40) } });
  await issuer.restart();
  expect(readdirSync(issuer.dataDir)).not.toContain('encryption.key');
});

test('a second issuer on the folder is refused, and the first is unharmed', async () => {
  const issuer = await start();
  expect(await startOn(issuer.dataDir)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('another issuer is running'),
  });
  await expect(issuer.mint('shop/checkout')).resolves.toHaveProperty('credential');
});

test('it starts and mints when every key has expired, but only with the right secret', async () => {
  const issuer = await start();
  const [oldRoot] = await issuer.roots();
  await issuer.stop();
  sql(issuer, 'UPDATE authority_keys SET expires_at = 1');
  expect((await startOn(issuer.dataDir, { env: { KEYBOUND_ENCRYPTION_KEY: 'x'.repeat(40) } })).status).toBe(1);
  await issuer.start();
  const { credential, bundle } = await issuer.mint('shop/checkout');
  expect([bundle.roots.length, bundle.has(oldRoot)]).toEqual([1, false]);
  expect((await issuer.https('/spiffe/bundle')).body.spiffe_sequence).toBeGreaterThan(1);
  await expect(issuer.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);
});

test('a token ends no later than its key, when a restart leaves that little time', async () => {
  const issuer = await start();
  await issuer.stop();
  const end = Date.now() + 120_000;
  sql(issuer, `UPDATE authority_keys SET expires_at = ${end}, due_at = 1 WHERE purpose = 'token'`);
  await issuer.start();
  const token = await issuer.token((await issuer.mint('shop/checkout')).credential, 'billing/payments');
  expect(decodeJwt(token).exp).toBe(Math.floor(end / 1000));
});
