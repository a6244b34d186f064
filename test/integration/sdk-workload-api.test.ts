import { once } from 'node:events';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { Server, ServerCredentials, status } from '@grpc/grpc-js';
import { SpiffeWorkloadAPIService } from '@keybound/protocol/workload-api';
import { allowAny, loadIdentity } from '@keybound/sdk';
import { accessPolicy, eventually, httpsRequest, scratchFolder, TestCa, TestIssuer } from '@keybound/testing';
import { expect, onTestFinished, test } from 'vitest';
import { identityOf, serveCaller } from './federation/scene.js';
import { federateWith } from './issuer/jwt-svid-scene.js';
import { newPair } from './revocation-scene.js';

const ID = 'spiffe://example.org/checkout';
const [ca, partner, issuer] = await Promise.all([
  TestCa.create(),
  TestCa.create('partner.example'),
  TestIssuer.start(),
]);

const der = (certificates) => Buffer.concat(certificates.map(({ raw }) => raw));
const entryOf = ({ svid, privateKey }, { roots } = ca.bundle) => ({
  spiffeId: String(svid.id),
  x509Svid: der(svid.chain),
  x509SvidKey: privateKey.export({ format: 'der', type: 'pkcs8' }),
  bundle: der(roots),
  hint: '',
});

/** A Workload API that says what the test tells it to, as another vendor's agent might. */
async function serve(svids, federatedBundles = {}) {
  const address = `unix://${join(scratchFolder(), 'api.sock')}`;
  let [server, call, state] = [undefined, undefined, { svids, federatedBundles, crl: [] }];
  const answer = () => ('code' in state ? call.emit('error', state) : call.write(state));
  const fetchX509Svid = (started) => {
    call = started;
    if (call.metadata.get('workload.spiffe.io')[0] === 'true') answer();
    else call.emit('error', { code: status.INVALID_ARGUMENT });
  };
  const start = async () => {
    (server = new Server()).addService(SpiffeWorkloadAPIService, { fetchX509Svid });
    await new Promise((resolve) => server.bindAsync(address, ServerCredentials.createInsecure(), resolve));
  };
  const stop = () => server.forceShutdown();
  const say = (next) => {
    state = { federatedBundles: {}, crl: [], ...next };
    if (call) answer();
  };
  await start();
  onTestFinished(stop);
  return { address, start, stop, say };
}

async function load(api, options = {}) {
  const identity = await loadIdentity({ workloadApi: api.address, ...options });
  onTestFinished(() => identity.close());
  const errors = [];
  identity.onError((error) => errors.push(error.code));
  return { identity, errors };
}

test('without an issuer it serves mutual TLS by the bundles of the stream, and says what it cannot do', async () => {
  const svids = [entryOf(await ca.issue(ID))];
  const api = await serve(svids);
  const { identity } = await load(api);
  const server = identity.createHttpsServer((_, response) => response.end('hello'), allowAny());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const options = { roots: ca.bundle.roots, checkServerIdentity: () => undefined };
  const callAs = async (credential) =>
    (await httpsRequest(`https://127.0.0.1:${server.address().port}`, { ...options, credential })).body;

  const foreign = await partner.issue('spiffe://partner.example/job');
  expect(await callAs(await ca.issue(`${ID}2`))).toBe('hello');
  await expect(callAs(foreign)).rejects.toThrow();
  api.say({ svids, federatedBundles: { 'spiffe://partner.example': der(partner.bundle.roots) } });
  await eventually(async () => expect(await callAs(foreign)).toBe('hello'));

  expect(() => identity.verifier).toThrow('needs a Keybound issuer');
  await expect(identity.token(`${ID}2`)).rejects.toMatchObject({ code: 'no_issuer' });
  expect(identity.metrics()).not.toContain('Infinity');
  expect(inspect(identity, { depth: 20 })).not.toContain('PRIVATE KEY');
});

test('it keeps to its ID, and keeps its certificate through a bad message and an outage', async () => {
  const [first, second, third, other] = await Promise.all([ID, ID, ID, `${ID}2`].map((id) => ca.issue(id)));
  const api = await serve([entryOf(first), entryOf(other)]);
  const { identity, errors } = await load(api);
  api.say({ svids: [entryOf(other), entryOf(second)] });
  await eventually(() => expect(identity.svid.serial).toBe(second.svid.serial));

  api.say({ svids: [entryOf({ ...third, privateKey: first.privateKey })] });
  await eventually(() => expect(errors).toContain('invalid_svid'));
  api.stop();
  await eventually(() => expect(errors).toContain('workload_api'));
  expect([identity.ready, identity.svid.serial]).toEqual([true, second.svid.serial]);
  api.say({ svids: [entryOf(third)] });
  await api.start();
  await eventually(() => expect(identity.svid.serial).toBe(third.svid.serial));
});

test('PermissionDenied takes the identity away until the API gives it back', async () => {
  const svids = [entryOf(await ca.issue(ID))];
  const api = await serve(svids);
  const { identity } = await load(api);
  api.say({ code: status.PERMISSION_DENIED, details: 'no identity issued' });
  await eventually(() => expect(identity.ready).toBe(false));
  await expect(identity.token(ID)).rejects.toMatchObject({ code: 'revoked' });
  api.say({ svids });
  await eventually(() => expect(identity.ready).toBe(true));
});

test.each(['INVALID_ARGUMENT', 'UNIMPLEMENTED'])('%s ends the start, and is not waited out', async (name) => {
  const api = await serve([]);
  api.say({ code: status[name], details: 'no such call' });
  await expect(load(api, { startTimeoutMs: 600_000 })).rejects.toMatchObject({
    code: 'workload_api',
    message: expect.stringContaining(name),
  });
});

test('a start that times out names the socket', async () => {
  const workloadApi = `unix://${join(scratchFolder(), 'none.sock')}`;
  const failure = { code: 'start_timeout', message: expect.stringContaining(`an agent serves ${workloadApi}`) };
  await expect(loadIdentity({ workloadApi, startTimeoutMs: 300 })).rejects.toMatchObject(failure);
});

test('with an issuer and no trust bundle file, it calls and serves with bound tokens', async () => {
  const { client, server, clientId, serverId } = await newPair(issuer);
  const [caller, service] = await Promise.all(
    [client, server].map(async (workload) => {
      const { credential, bundle } = await issuer.mint(workload);
      return (await load(await serve([entryOf(credential, bundle)]), { issuer: issuer.address })).identity;
    }),
  );
  expect(await (await caller.fetch(serverId)(await serveCaller(service))).text()).toBe(clientId);
});

test("another domain's workload needs no issuer of its own to call a federated service", async () => {
  const { ca: theirs } = await federateWith(issuer, 'partner.example');
  const [job, { server, serverId }] = ['spiffe://partner.example/job', await newPair(issuer)];
  await issuer.apply(accessPolicy(server, { [job]: [] }));
  const url = await serveCaller(await identityOf(issuer, server));
  const federated = { 'spiffe://example.org': der(await issuer.roots()) };
  const api = await serve([entryOf(await theirs.issue(job), theirs.bundle)], federated);
  const { identity } = await load(api, { federatedIssuers: { 'example.org': issuer.address } });
  expect(await (await identity.fetch(serverId)(url)).text()).toBe(job);
});

test('a federated domain that the stream has no roots for is blamed on the registration entry', async () => {
  const api = await serve([entryOf(await ca.issue(ID))]);
  const { identity } = await load(api, { federatedIssuers: { 'partner.example': issuer.address } });
  await expect(identity.token('spiffe://partner.example/api')).rejects.toMatchObject({
    code: 'not_federated',
    message: expect.stringContaining(
      `add spiffe://partner.example to federatesWith in the registration entry of ${ID}`,
    ),
  });
});
