// Revocations from kubectl, and what the operator and a pod do about their own.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadIdentity } from '@keybound/sdk';
import { accessPolicy, eventually, scratchFolder, workloadId, workloadIdentity } from '@keybound/testing';
import { TestMesh } from '@keybound/testing/cluster';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { revocation, revoke } from '../../integration/revocation-scene.js';
import { credentialIn, eventsAbout, secretPath } from './mesh-support.js';

const OPERATOR = 'spiffe://example.org/keybound/operator';
let mesh: TestMesh;

beforeAll(async () => {
  mesh = await TestMesh.start();
  await mesh.startOperator();
  const policy = accessPolicy('billing/payments', { 'spiffe://example.org/ns/shop/*': [] });
  await mesh.create(policy);
  await mesh.settled(policy);
});
afterAll(() => mesh.stop());

function fileWith(contents) {
  const path = join(scratchFolder(), 'file');
  writeFileSync(path, contents);
  return path;
}

const apply = (resource) => mesh.cluster.apply(resource);

async function withSecret(name) {
  const identity = workloadIdentity(`shop/${name}`, { secretName: name });
  await mesh.create(identity);
  await mesh.settled(identity);
  const read = async () => credentialIn(await mesh.cluster.request('GET', secretPath(`shop/${name}`)));
  return { identity, read, first: await read() };
}

test.each([
  [{}, 'exactly one of'],
  [{ serial: 'ab', jti: 'cd' }, 'exactly one of'],
  [{ serial: 'xyz' }, 'spec.serial'],
  [{ spiffeId: workloadId('shop/a'), expiresAt: '2030-01-01T00:00:00Z' }, 'stays until it is deleted'],
  [{ spiffeId: 'spiffe://example.org/keybound/issuer' }, "the issuer's own ID"],
  [{ spiffeId: OPERATOR }, "the operator's ID"],
])('the API server refuses %j', async (spec, words) => {
  await expect(apply(revocation('bad', spec))).rejects.toThrow(words);
});

test('revoking the serial in a Secret replaces its key and certificate, and says why', async () => {
  const { first, read } = await withSecret('leaked');
  const resource = revocation('leaked', { serial: first.svid.serial.toUpperCase().match(/../g).join(':') });
  await apply(resource);
  await mesh.settled(resource);
  await expect(mesh.issuer.token(first, 'billing/payments')).rejects.toMatchObject({ code: 'revoked' });
  await eventually(async () => mesh.issuer.token(await read(), 'billing/payments'));
  expect((await read()).privateKey.equals(first.privateKey)).toBe(false);
  await eventually(async () => {
    expect(JSON.stringify(await eventsAbout(mesh.cluster, 'shop', 'leaked'))).toContain('was revoked');
  });
});

test('a ban shows in the status, and kubectl delete lifts it', async () => {
  const { identity, first, read } = await withSecret('banned');
  await apply(revocation('banned', { spiffeId: workloadId('shop/banned') }));
  await mesh.settled(identity, 'Banned');
  await expect(mesh.issuer.token(first, 'billing/payments')).rejects.toMatchObject({ code: 'revoked' });
  await mesh.cluster.kubectl(['delete', 'revocation', 'banned']);
  await mesh.settled(identity);
  await mesh.issuer.token(first, 'billing/payments');
  expect((await read()).svid.serial).toBe(first.svid.serial);
});

test('a ban shows in the status of an identity that has no Secret too', async () => {
  const identity = workloadIdentity('shop/bare');
  await mesh.create(identity);
  await mesh.settled(identity);
  const undo = await revoke(mesh.issuer, { spiffeId: workloadId('shop/bare') });
  expect((await mesh.settled(identity, 'Banned')).status.conditions[0].status).toBe('False');
  await undo();
  await mesh.settled(identity);
});

test('a pod whose certificate is revoked proves itself again', async () => {
  const resource = workloadIdentity('shop/pod');
  await mesh.create(resource);
  const { address: issuer, trustBundle } = mesh.issuer;
  const identity = await loadIdentity({
    issuer,
    trustBundle,
    tokenFile: fileWith(await mesh.cluster.podToken('shop/pod')),
  });
  onTestFinished(() => identity.close());
  identity.onError(() => {});
  const { serial } = identity.svid;
  await apply(revocation('pod', { serial }));
  await eventually(() => expect(identity.svid.serial).not.toBe(serial));
  expect(identity.ready).toBe(true);
  await identity.token(workloadId('billing/payments'));
});

test('a banned operator has no powers until an administrator lifts the ban', async () => {
  const undo = await revoke(mesh.issuer, { spiffeId: OPERATOR });
  const identity = workloadIdentity('shop/late');
  await mesh.create(identity);
  await mesh.settled(identity, 'IssuerRefused');
  await expect(mesh.issuer.mint('shop/late')).rejects.toMatchObject({ code: 'unknown_identity' });
  await undo();
  await mesh.settled(identity, undefined, 60_000);
});
