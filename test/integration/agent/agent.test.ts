import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { replaceFile } from '@keybound/files';
import { generateKeyPair, readSvidDirectory } from '@keybound/pki';
import { BoundTokenServiceService, SpiffeWorkloadAPIService as api } from '@keybound/protocol/workload-api';
import { loadIdentity } from '@keybound/sdk';
import { thumbprintOf } from '@keybound/spiffe';
import {
  accessPolicy,
  eventually,
  keybound,
  KEYBOUND_BIN,
  scratchFolder,
  TestAgent,
  TestIssuer,
  TestProcess,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import { decodeJwt, SignJWT } from 'jose';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { identityOf, resource, serveCaller } from '../federation/scene.js';
import { federateWith } from '../issuer/jwt-svid-scene.js';
import { clientOf } from './client.js';

const [STEADY, BRIEF, BANNED, SERVICE] = ['shop/steady', 'shop/brief', 'shop/banned', 'billing/payments'];
let issuer, agent;

beforeAll(async () => {
  issuer = await TestIssuer.start();
  await issuer.apply(...[STEADY, BANNED, SERVICE].map((name) => workloadIdentity(name)));
  await issuer.apply(
    workloadIdentity(BRIEF, { ttl: '10s' }),
    accessPolicy(SERVICE, { [BRIEF]: ['read'], [STEADY]: [] }),
  );
  agent = await TestAgent.start(issuer, STEADY);
});
afterAll(() => issuer?.stop());

const count = (seen, least) => eventually(() => expect(seen.messages.length).toBeGreaterThanOrEqual(least), 30_000);
const endsWith = (seen, code) => eventually(() => expect(seen.code).toBe(code), 30_000);
const leafOf = ({ svids }) => new X509Certificate(svids[0].x509Svid);
const readiness = async ({ opsAddress }) => (await fetch(`http://${opsAddress}/readyz`)).status;
const failure = (text) => ({ status: 1, stderr: expect.stringContaining(text) });
const revoke = (...flags) => keybound(['revoke', ...flags, '--data-dir', issuer.dataDir]);
const run = (tokenFile, ...args) =>
  keybound([
    'agent',
    '--issuer',
    issuer.address,
    '--trust-bundle',
    issuer.trustBundle,
    '--join-token-file',
    tokenFile,
    ...args,
  ]);

test('serves its SVID and roots in DER, to its own user alone', async () => {
  const [svids, bundles] = [api.fetchX509Svid, api.fetchX509Bundles].map((method) => clientOf(agent).watch(method));
  await Promise.all([count(svids, 1), count(bundles, 1)]);
  const [{ spiffeId, x509SvidKey, bundle }] = svids.messages[0].svids;
  expect(spiffeId).toBe(workloadId(STEADY));
  expect(
    leafOf(svids.messages[0]).checkPrivateKey(createPrivateKey({ key: x509SvidKey, format: 'der', type: 'pkcs8' })),
  ).toBe(true);
  expect(bundle).toEqual((await issuer.roots())[0].raw);
  expect(bundles.messages[0].bundles).toEqual({ 'spiffe://example.org': bundle });
  expect(statSync(agent.socket).mode & 0o777).toBe(0o600);
  expect(await (await fetch(`http://${agent.opsAddress}/metrics`)).text()).toContain('keybound_svid_expiry_seconds{');
});

test('refuses a call without the header, and the WIT calls', async () => {
  await endsWith(clientOf(agent, '').watch(api.fetchX509Svid), status.INVALID_ARGUMENT);
  await endsWith(clientOf(agent, 'TRUE').watch(api.fetchX509Bundles), status.INVALID_ARGUMENT);
  await endsWith(
    clientOf(agent).watch({ ...api.fetchX509Svid, path: '/SpiffeWorkloadAPI/FetchWITSVID' }),
    status.UNIMPLEMENTED,
  );
});

test('fetches and validates JWT-SVIDs', async () => {
  const { call, watch } = clientOf(agent);
  const [{ svid }] = (await call(api.fetchJwtsvid, { audience: ['reports'], spiffeId: '' })).svids;
  expect(await call(api.validateJwtsvid, { audience: 'reports', svid })).toMatchObject({
    claims: { sub: workloadId(STEADY) },
  });
  await expect(call(api.validateJwtsvid, { audience: 'other', svid })).rejects.toMatchObject({
    code: status.INVALID_ARGUMENT,
  });
  await expect(call(api.fetchJwtsvid, { audience: ['reports'], spiffeId: workloadId(SERVICE) })).rejects.toMatchObject({
    code: status.PERMISSION_DENIED,
  });
  const bundles = watch(api.fetchJwtBundles);
  await count(bundles, 1);
  expect(JSON.parse(bundles.messages[0].bundles['spiffe://example.org']).keys).toMatchObject([{ use: 'jwt-svid' }]);
});

test('reads a request of up to 256 KiB', async () => {
  const send = (kibibytes) =>
    clientOf(agent).call(api.validateJwtsvid, { audience: 'a', svid: 'x'.repeat(kibibytes * 1024) });
  await expect(send(255)).rejects.toMatchObject({ code: status.INVALID_ARGUMENT });
  await expect(send(256)).rejects.toMatchObject({ code: status.RESOURCE_EXHAUSTED });
});

test('a socket in use or a bad --reload-command leaves the join token alone, and --once can use that token', async () => {
  const [token, out] = ['token', 'out'].map((name) => join(scratchFolder(), name));
  writeFileSync(token, await issuer.joinToken(STEADY));
  expect(await run(token, '--socket', agent.socket)).toMatchObject(
    failure(`an agent is already running on ${agent.socket}`),
  );
  for (const program of ['echo hello', token, scratchFolder()]) {
    expect(await run(token, '--out', out, '--once', '--reload-command', program)).toMatchObject(
      failure('--reload-arg'),
    );
  }
  await count(clientOf(agent).watch(api.fetchX509Svid), 1);
  const outcome = await run(token, '--out', out, '--once', '--reload-command', 'echo', '--reload-arg', '$HOME; a');
  expect(outcome).toMatchObject({ status: 0, stderr: '$HOME; a\n' });
  expect(String((await readSvidDirectory(out)).credential.svid.id)).toBe(workloadId(STEADY));
  expect(statSync(join(out, 'tls.key')).mode & 0o777).toBe(0o600);
}, 90_000);

test('a rotation reaches streams, files and a signalled process, and a token is for the certificate named', async () => {
  const [out, pidFile] = ['out', 'pid'].map((name) => join(scratchFolder(), name));
  const script = `process.on('SIGHUP', () => console.log('{"msg":"reload"}')); console.log('{"msg":"up"}'); setInterval(() => {}, 1e6)`;
  const workload = new TestProcess(process.execPath, ['-e', script]);
  await workload.logged('up');
  const brief = await TestAgent.start(issuer, BRIEF, ['--out', out, '--reload-pid-file', pidFile]);
  writeFileSync(pidFile, String(workload.pid));
  const { call, watch } = clientOf(brief);
  const svids = watch(api.fetchX509Svid);
  await count(svids, 2);
  const [old, current] = svids.messages.slice(-2).map((message) => thumbprintOf(leafOf(message).raw));
  const tokenFor = (certificateThumbprint) =>
    call(BoundTokenServiceService.fetchToken, { audience: workloadId(SERVICE), scopes: [], certificateThumbprint });
  expect(decodeJwt((await tokenFor(old)).accessToken).cnf).toEqual({ 'x5t#S256': old });
  const newest = await tokenFor('');
  expect(decodeJwt(newest.accessToken).cnf).toEqual({ 'x5t#S256': newest.certificateThumbprint });
  expect([current, newest.certificateThumbprint]).not.toContain(old);
  await expect(tokenFor(`${old}=`)).rejects.toMatchObject({ code: status.INVALID_ARGUMENT });
  await expect(tokenFor('A'.repeat(43))).rejects.toMatchObject({ code: status.FAILED_PRECONDITION });
  expect(await brief.process.logged('identity changed')).toMatchObject({ serial: expect.any(String), roots: 1 });
  await workload.logged('reload');
  await brief.process.stop();
  expect((await readSvidDirectory(out)).credential.svid.thumbprint).not.toBe(old);
  expect(readdirSync(out)).toHaveLength(6);
});

test('with a state folder it survives being killed, and keeps a second agent out of the folder', async () => {
  const stateDir = join(scratchFolder(), 'state');
  const saving = await TestAgent.start(issuer, STEADY, ['--state-dir', stateDir, '--socket-mode', '0660']);
  await saving.process.stop('SIGKILL');
  await saving.start();
  await count(clientOf(saving).watch(api.fetchX509Svid), 1);
  expect(statSync(saving.socket).mode & 0o777).toBe(0o660);
  expect(statSync(join(stateDir, 'credentialbundle.pem')).mode & 0o777).toBe(0o600);
  const second = () => run(saving.joinTokenFile, '--state-dir', stateDir, '--out', scratchFolder(), '--once');
  expect(await second()).toMatchObject(failure(`the state folder ${stateDir} is in use`));
  expect((await saving.process.stop()).status).toBe(0);
  expect((await second()).status).toBe(0);
}, 90_000);

test('with --token-file it reads the file for each renewal', async () => {
  const [tokenFile, out] = ['token', 'out'].map((name) => join(scratchFolder(), name));
  const { privateKey, publicKey } = await generateKeyPair();
  const [namespace, serviceAccountName] = BRIEF.split('/');
  const [issuerUrl, jwks] = ['https://ci.invalid', JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] })];
  const rules = [{ claims: { sub: 'deploy' }, namespace, serviceAccountName }];
  await issuer.apply(resource('OidcIssuer', 'ci', { issuerUrl, audience: 'mesh', jwks, rules }));
  const writeToken = async (sub) => {
    const claims = new SignJWT({ iss: issuerUrl, aud: 'mesh', sub }).setExpirationTime('5m');
    await replaceFile(tokenFile, await claims.setProtectedHeader({ alg: 'ES256' }).sign(privateKey));
  };
  await writeToken('deploy');
  const flags = ['--issuer', issuer.address, '--trust-bundle', issuer.trustBundle, '--token-file', tokenFile];
  const running = new TestProcess(process.execPath, [KEYBOUND_BIN, 'agent', ...flags, '--out', out]);
  expect(await running.logged('agent ready')).toMatchObject({ id: workloadId(BRIEF) });
  await writeToken('stranger');
  await eventually(() => expect(running.stdout).toContain('no rule of the OidcIssuer ci'), 60_000);
  const written = () => readFileSync(join(out, 'tls.crt'), 'utf8');
  const before = written();
  await writeToken('deploy');
  await eventually(() => expect(written()).not.toBe(before), 60_000);
  expect((await running.stop()).status).toBe(0);
}, 120_000);

test('the SDK takes its identity from the socket, and calls with a token bound to it', async () => {
  const identity = await loadIdentity({ workloadApi: agent.endpoint, issuer: issuer.address });
  onTestFinished(() => identity.close());
  const url = await serveCaller(await identityOf(issuer, SERVICE));
  expect(await (await identity.fetch(workloadId(SERVICE))(url)).text()).toBe(workloadId(STEADY));
});

test("a federated domain's roots and keys come and go, and only a ban on its ID revokes its JWT-SVID", async () => {
  const [PARTNER, sub] = ['spiffe://partner.example', 'spiffe://partner.example/jobs/nightly'];
  const { call, watch } = clientOf(agent);
  const [svids, roots, keys] = [api.fetchX509Svid, api.fetchX509Bundles, api.fetchJwtBundles].map(watch);
  const foreign = () => [
    svids.messages.at(-1).federatedBundles[PARTNER],
    roots.messages.at(-1).bundles[PARTNER],
    keys.messages.at(-1).bundles[PARTNER] && JSON.parse(keys.messages.at(-1).bundles[PARTNER]).keys[0].kid,
  ];
  const { ca, sign, distrust } = await federateWith(issuer, 'partner.example');
  const { raw } = ca.root.certificate;
  await eventually(() => expect(foreign()).toEqual([raw, raw, 'first']));
  expect(svids.messages.at(-1).svids[0].bundle).toEqual((await issuer.roots())[0].raw);

  const validate = (svid) => call(api.validateJwtsvid, { audience: 'reports', svid });
  const isRefused = (svid, reason) => eventually(() => expect(validate(svid)).rejects.toThrow(reason));
  await isRefused(await sign({ sub: workloadId(STEADY), aud: 'reports' }), 'not signed by a known key');
  const [{ svid: ours }] = (await call(api.fetchJwtsvid, { audience: ['reports'], spiffeId: '' })).svids;
  const { jti } = decodeJwt(ours);
  const theirs = await sign({ sub, aud: 'reports', jti });
  await revoke(`--jti=${jti}`);
  await isRefused(ours, 'revoked');
  expect(await validate(theirs)).toMatchObject({ spiffeId: sub });
  await revoke('--id', sub);
  await isRefused(theirs, 'revoked');

  await distrust();
  await eventually(() => expect(foreign()).toEqual([undefined, undefined, undefined]));
}, 90_000);

test('a revocation is PermissionDenied', async () => {
  const banned = await TestAgent.start(issuer, BANNED);
  const svids = clientOf(banned).watch(api.fetchX509Svid);
  await count(svids, 1);
  await revoke('--id', workloadId(BANNED));
  await endsWith(svids, status.PERMISSION_DENIED);
  expect(await readiness(banned)).toBe(503);
});

test('an outage is ridden out, then Unavailable once the SVID has expired, and the agent recovers', async () => {
  const brief = await TestAgent.start(issuer, BRIEF);
  const token = await issuer.joinToken(BRIEF);
  await issuer.stop('SIGKILL');
  await count(clientOf(agent).watch(api.fetchX509Svid), 1);
  expect(await readiness(agent)).toBe(200);
  await endsWith(clientOf(brief).watch(api.fetchX509Svid), status.UNAVAILABLE);
  expect(await readiness(brief)).toBe(503);
  writeFileSync(brief.joinTokenFile, token);
  await issuer.start();
  await eventually(async () => expect(await readiness(brief)).toBe(200), 30_000);
}, 90_000);
