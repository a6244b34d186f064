// A real issuer whose wall clock is wrong for a moment, by libfaketime.
import { readFileSync } from 'node:fs';
import { createCsr, generateKeyPair } from '@keybound/pki';
import { IssuerChannel, SvidServiceService, TokenServiceService } from '@keybound/protocol';
import { Bundle } from '@keybound/spiffe';
import { eventually, keybound, WrongClock } from '@keybound/testing';
import { DAY, HOUR } from '@keybound/timing';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { expect, onTestFinished, test } from 'vitest';
import { caFlags, caJson, failedStart, keyChanges, makeCa, startIssuer } from '../lifecycle/authority-support.js';
import { released } from '../skew/versions.js';

const readyz = async ({ opsAddress }) => (await fetch(`http://${opsAddress}/readyz`)).text();
const activeRoot = async (issuer) =>
  (await caJson(issuer, 'status')).keys.find(({ purpose, state }) => purpose === 'root' && state === 'active').id;

async function connect(issuer, roots, credential, use) {
  const channel = IssuerChannel.remote({ address: issuer.address, roots, credential });
  return use(channel).finally(() => channel.close());
}

function tokenFor(issuer, { credential, bundle }) {
  const request = { audience: issuer.id('billing/payments'), scopes: [] };
  return connect(issuer, bundle.roots, credential, (channel) => channel.call(TokenServiceService.issueToken, request));
}

/** A workload with the true time, and only these roots, can reach the issuer and use what it is given. */
function expectServing(issuer, roots) {
  return eventually(async () => {
    const { credential } = await issuer.mint('shop/checkout');
    const bundle = new Bundle(credential.svid.id.trustDomain, roots);
    credential.svid.verify(bundle, Date.now());
    const { accessToken } = await tokenFor(issuer, { credential, bundle });
    await jwtVerify(accessToken, createLocalJWKSet((await issuer.https('/oauth/jwks', { roots })).body));
    expect(await readyz(issuer)).toBe('ok\n');
  }, 60_000);
}

test.each([
  ['366 days ahead', 366 * DAY, true],
  ['300 days ahead', 300 * DAY, false],
  ['4 days ahead', 4 * DAY, false],
  ['20 years behind', -7300 * DAY, true],
])('after one start %s, all works under the old root and nothing is lost', async (_, offsetMs, isRootOutOfDate) => {
  const clock = new WrongClock();
  const issuer = await startIssuer({ env: clock.env });
  const [roots, rootId, joinToken] = [
    await issuer.roots(),
    await activeRoot(issuer),
    await issuer.joinToken('shop/checkout'),
  ];
  const [held, stolen] = [await issuer.mint('shop/checkout'), await issuer.mint('shop/checkout')];
  await keybound(['revoke', '--serial', stolen.credential.svid.serial, '--data-dir', issuer.dataDir]);
  await issuer.stop();

  clock.set(offsetMs);
  await issuer.start();
  expect((await readyz(issuer)).includes(`degraded: the clock is outside the life of the root ${rootId}`)).toBe(
    isRootOutOfDate,
  );
  expect(keyChanges(issuer, 'root', 'suspended').map(({ id }) => id)).toEqual(isRootOutOfDate ? [rootId] : []);
  expect(readFileSync(issuer.trustBundle, 'utf8')).toContain(roots[0].toString());
  await issuer.stop();

  clock.set(0);
  await issuer.start();
  await expectServing(issuer, roots);
  expect(await activeRoot(issuer)).toBe(rootId);
  await expect(tokenFor(issuer, held)).resolves.toMatchObject({ tokenType: 'Bearer' });
  await expect(tokenFor(issuer, stolen)).rejects.toMatchObject({ code: 'revoked' });
  const order = { csr: await createCsr((await generateKeyPair()).privateKey), spiffeId: '', ttlSeconds: 0 };
  const proof = { kind: { $case: 'joinToken', value: joinToken } };
  const { svid } = await connect(issuer, roots, undefined, (channel) =>
    channel.call(SvidServiceService.mintSvid, { proof, order }),
  );
  expect(svid.spiffeId).toBe(issuer.id('shop/checkout'));
});

test('a running issuer says that its clock has leapt, erases nothing, and serves again when it is back', async () => {
  const clock = new WrongClock();
  const issuer = await startIssuer({ env: clock.env });
  const [roots, stolen] = [await issuer.roots(), await issuer.mint('shop/checkout')];
  await keybound(['revoke', '--serial', stolen.credential.svid.serial, '--data-dir', issuer.dataDir]);
  const ownCertificates = () => issuer.process.logs.filter((line) => line.attestedBy === 'issuer').length;

  for (const offsetMs of [2 * HOUR, 366 * DAY, -2 * HOUR]) {
    const before = ownCertificates();
    clock.set(offsetMs);
    await eventually(async () => expect(await readyz(issuer)).toMatch(/^degraded: the clock has leapt/), 60_000);
    await eventually(() => expect(ownCertificates()).toBeGreaterThan(before), 60_000);
    // Long enough for the sweep of Revocations, which leaves no trace when it removes none.
    if (offsetMs === 2 * HOUR) await new Promise((resolve) => setTimeout(resolve, 8000));
    clock.set(0);
    await expectServing(issuer, roots);
    await expect(tokenFor(issuer, stolen)).rejects.toMatchObject({ code: 'revoked' });
  }
});

test('with your own CA, a date past its end stops the issuer only for as long as it lasts', async () => {
  const [clock, ca] = [new WrongClock(), makeCa('root')];
  const args = caFlags(ca.certFile, ca.keyFile);
  const issuer = await startIssuer({ args, env: clock.env });
  clock.set(366 * DAY);
  await eventually(
    async () => expect(await readyz(issuer)).toMatch(/^the signing CA has expired: your CA expired/m),
    60_000,
  );
  clock.set(0);
  await expectServing(issuer, [ca.certificate]);
  await issuer.stop();

  clock.set(366 * DAY);
  expect((await failedStart(args, { dataDir: issuer.dataDir, env: clock.env })).stderr).toContain('expired');
  clock.set(0);
  await issuer.start();
  await expectServing(issuer, [ca.certificate]);
});

async function storeOfFirstRelease(...offsets) {
  const first = await released.testing.TestIssuer.start();
  onTestFinished(() => first.stop('SIGKILL'));
  const roots = await first.roots();
  await first.stop();
  for (const offsetMs of offsets) {
    const { env } = new WrongClock(offsetMs);
    const later = await released.testing.TestIssuer.start({ dataDir: first.dataDir, env });
    await later.stop();
  }
  return { dataDir: first.dataDir, roots };
}

test('keys that the first release dated 4 days ahead give way to new ones under the same root', async () => {
  const { dataDir, roots } = await storeOfFirstRelease(4 * DAY);
  await expectServing(await startIssuer({ dataDir }), roots);
});

test('where the first release replaced the root by one of next year, a new root signs, and the issuer says so', async () => {
  const issuer = await startIssuer(await storeOfFirstRelease(366 * DAY));
  const minted = await issuer.mint('shop/checkout');
  await expect(tokenFor(issuer, minted)).resolves.toMatchObject({ tokenType: 'Bearer' });
  expect(await readyz(issuer)).toContain('give workloads the new bundle.pem');
});

test('a wrong date at the very start that upgrades a store erases nothing either', async () => {
  const [{ dataDir, roots }, clock] = [await storeOfFirstRelease(), new WrongClock(366 * DAY)];
  const issuer = await startIssuer({ dataDir, env: clock.env });
  clock.set(0);
  await expectServing(issuer, roots);
});
