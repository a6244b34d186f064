// The current issuer and agent take over what the released ones stored, while workloads of both versions run.
import { SvidServiceService } from '@keybound/protocol';
import { createCsr } from '@keybound/pki';
import { freePort, eventually, workloadId, workloadIdentity } from '@keybound/testing';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { cli, Mesh, PATIENCE_MS, startAgent } from './mesh.js';
import { current, released } from './versions.js';

let issuer;
let mesh: Mesh;
let before;

async function join(target, joinToken: string) {
  const order = { csr: await createCsr(before.revoked.privateKey), spiffeId: '', ttlSeconds: 0 };
  const request = { proof: { kind: { $case: 'joinToken', value: joinToken } }, order };
  return target.as(undefined, (channel) => channel.call(SvidServiceService.mintSvid, request));
}

const fingerprints = async (target) => (await target.roots()).map(({ fingerprint256 }) => fingerprint256);

beforeAll(async () => {
  const [address, httpsAddress] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  const old = Object.assign(new released.testing.TestIssuer({}), { address, httpsAddress });
  await old.start();
  mesh = new Mesh(old);
  // Long enough that no restart outlasts a certificate.
  await mesh.start(released, '1h');
  await old.apply(workloadIdentity('shop/spare'), workloadIdentity('shop/banned'));
  await cli(released, old, 'ca', 'rotate');
  before = {
    revoked: (await old.mint('shop/spare')).credential,
    banned: (await old.mint('shop/banned')).credential,
    kept: (await old.mint('shop/spare')).credential,
    spentToken: await old.joinToken('shop/spare'),
    unusedToken: await old.joinToken('shop/spare'),
  };
  await join(old, before.spentToken);
  await cli(released, old, 'revoke', '--serial', before.revoked.svid.serial);
  await cli(released, old, 'revoke', '--id', workloadId('shop/banned'));
  before.resources = await cli(released, old, 'get', 'all');
  before.roots = await fingerprints(old);
  await mesh.expectServed();

  // Killed, so that its last commits are only in SQLite's log.
  await old.stop('SIGKILL');
  issuer = Object.assign(new current.testing.TestIssuer({ dataDir: old.dataDir }), { address, httpsAddress });
  await issuer.start();
});

afterAll(async () => {
  await mesh.close();
  await issuer.stop();
});

test('the roots, the one that waits for its turn, and the resources are the same', async () => {
  expect(before.roots).toHaveLength(2);
  expect(await fingerprints(issuer)).toEqual(before.roots);
  expect(await cli(released, issuer, 'get', 'all')).toBe(before.resources);
});

test('running workloads go on, and certificates of the released issuer get tokens', async () => {
  await mesh.expectServed();
  expect(await issuer.token(before.kept, 'billing/released')).toMatch(/^ey/);
});

test('what was revoked stays so', async () => {
  for (const credential of [before.revoked, before.banned]) {
    await expect(issuer.token(credential, 'billing/released')).rejects.toMatchObject({ code: 'revoked' });
  }
});

test('a spent join token stays spent, and an unused one works', async () => {
  await expect(join(issuer, before.spentToken)).rejects.toMatchObject({ code: 'invalid_proof' });
  expect((await join(issuer, before.unusedToken)).svid.spiffeId).toBe(workloadId('shop/spare'));
});

test("the current agent renews from the released one's state folder, without a new join token", async () => {
  const { identity } = mesh.callers.find((caller) => `${caller.identity.id}` === workloadId('shop/agent'));
  const { serial } = identity.svid;
  await mesh.agent.stop();
  mesh.agent = await startAgent(current, issuer, mesh.agentFolder);
  await eventually(() => expect(identity.svid.serial).not.toBe(serial), PATIENCE_MS);
  await mesh.expectServed();
});

test("every workload renews on the strength of the released issuer's records", async () => {
  const serials = mesh.identities.map(({ svid }) => svid.serial);
  // Under new roots, a record is the only proof that a workload has.
  await cli(current, issuer, 'ca', 'rotate', '--compromised', '--wait', '0s');
  await eventually(() => {
    for (const { svid } of mesh.identities) expect(serials).not.toContain(svid.serial);
  }, PATIENCE_MS);
  await mesh.expectServed();
});
