import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { credentials, makeClientConstructor, status } from '@grpc/grpc-js';
import { writeSvidDirectory } from '@keybound/pki';
import { spiffeChannelCredentials, spiffeChannelOptions } from '@keybound/protocol';
import { AuthorizationService } from '@keybound/protocol/ext-authz';
import { clientTlsOptions } from '@keybound/spiffe';
import {
  accessPolicy,
  eventually,
  forwardedHeaders,
  httpsRequest,
  keybound,
  KEYBOUND_BIN,
  scratchFolder,
  TcpProxy,
  TestCa,
  TestIssuer,
  TestProcess,
  TestTokens,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import { expect, onTestFinished, test } from 'vitest';
import { pemOf, serveDocuments } from './federation/scene.js';

const [PAYMENTS, PROXY, HOLDER] = ['billing/payments', 'edge/proxy', 'shop/checkout'].map((name) => workloadId(name));
const issuer = await TestIssuer.start();
const names = ['edge/proxy', 'edge/authz', 'shop/checkout'];
await issuer.apply(
  ...names.map((name) => workloadIdentity(name)),
  accessPolicy('billing/payments', { 'shop/checkout': ['read'] }),
);
const [{ credential: proxy, bundle }, own, { credential: holder }] = await Promise.all(
  names.map((name) => issuer.mint(name)),
);
const folder = scratchFolder();
await writeSvidDirectory(join(folder, 'svid'), own);

const AuthorizationClient = makeClientConstructor(AuthorizationService, 'Authorization');
const ANY = '127.0.0.1:0';
const common = [
  'authz',
  '--audience',
  PAYMENTS,
  '--issuer',
  issuer.address,
  '--trust-bundle',
  issuer.trustBundle,
  '--ops-listen',
  ANY,
];
const start = (...flags) => new TestProcess(process.execPath, [KEYBOUND_BIN, ...common, ...flags], { cwd: folder });
const authz = start('--envoy-listen', ANY, '--nginx-listen', ANY, '--proxy-id', PROXY, '--svid-dir', 'svid');
const listening = await authz.logged('authz ready');
const authorization = `Bearer ${await issuer.token(holder, 'billing/payments')}`;
const forwarded = forwardedHeaders('nginx', holder.svid);

function asNginx(credential, path = '/check/read', headers = {}) {
  const original = { 'x-original-method': 'GET', 'x-original-uri': '/' };
  const options = { roots: bundle.roots, credential, checkServerIdentity: () => undefined };
  return httpsRequest(`https://${listening.nginx}${path}`, {
    ...options,
    headers: { authorization, ...forwarded, ...original, ...headers },
  });
}

function clientOf(credential) {
  const channel = spiffeChannelCredentials(clientTlsOptions(credential, bundle.roots), () => undefined);
  return new AuthorizationClient(listening.envoy, channel, {
    ...spiffeChannelOptions(listening.envoy),
    'grpc.enable_http_proxy': 0,
  });
}

function asEnvoy(client, { http = {}, ...attributes } = {}) {
  onTestFinished(() => client.close());
  const request = { http: { method: 'GET', path: '/', headers: { authorization }, ...http } };
  const source = { certificate: forwarded['ssl-client-cert'] };
  return promisify(client.check).call(client, {
    attributes: { source, request, contextExtensions: { scopes: 'read' }, ...attributes },
  });
}
const denial = ({ status: { code }, httpResponse: { value } }) => [
  code,
  value.status.code,
  JSON.parse(value.body).reason,
];

test('at an address, it answers the proxy alone', async () => {
  expect(await asNginx(proxy)).toMatchObject({ status: 204, headers: { 'keybound-subject': HOLDER } });
  expect(await asNginx(holder)).toMatchObject({ status: 403, body: { error: 'forbidden' } });
  await expect(asNginx(undefined)).rejects.toThrow();
  expect((await asEnvoy(clientOf(proxy))).status.code).toBe(status.OK);
  await expect(asEnvoy(clientOf(holder))).rejects.toMatchObject({ code: status.PERMISSION_DENIED });
  await expect(asEnvoy(clientOf(undefined))).rejects.toMatchObject({ code: status.UNAVAILABLE });
});

test("it has Envoy overwrite or remove each of a caller's identity headers", async () => {
  const headers = {
    authorization,
    'keybound-subject': 'x',
    keybound_subject: 'x',
    'keybound-actors': 'x',
    keyboard: 'x',
  };
  const { value } = (await asEnvoy(clientOf(proxy), { http: { headers } })).httpResponse;
  expect(value.headersToRemove.sort()).toEqual(['keybound-actors', 'keybound_subject']);
  expect(value.headers[0]).toMatchObject({ header: { key: 'keybound-subject', value: HOLDER }, appendAction: 2 });
});

test("it takes the certificate from Envoy's own field, and sees repeats in raw headers", async () => {
  const forged = { source: undefined, http: { headers: { authorization, ...forwarded } } };
  expect(denial(await asEnvoy(clientOf(proxy), forged))).toEqual([status.UNAUTHENTICATED, 401, 'no_certificate']);
  const line = { key: 'authorization', value: '', rawValue: Buffer.from(authorization) };
  const raw = (...headers) => asEnvoy(clientOf(proxy), { http: { headers: {}, headerMap: { headers } } });
  expect((await raw(line)).status.code).toBe(status.OK);
  expect(denial(await raw(line, line))).toEqual([status.UNAUTHENTICATED, 400, 'repeated_authorization']);
});

test.each(['x-original-method', 'x-original-uri'])(
  "a repeated %s may be the client's own, and is refused",
  async (name) => {
    const value = name === 'x-original-uri' ? '/' : 'GET';
    expect((await asNginx(proxy, undefined, { [name]: [value] })).status).toBe(204);
    expect(await asNginx(proxy, undefined, { [name]: [value, value] })).toMatchObject({
      status: 500,
      body: { reason: 'internal' },
    });
  },
);

test('a check can have 64 KiB of headers from nginx, and 256 KiB from Envoy', async () => {
  const pad = (kibibytes) => ({ authorization, pad: 'x'.repeat(kibibytes * 1024) });
  expect((await asNginx(proxy, undefined, pad(60))).status).toBe(204);
  // Node closes the connection as it answers, so the answer can be lost.
  const refused = await asNginx(proxy, undefined, pad(64)).catch(({ code }) => ({ status: code }));
  expect([431, 'ECONNRESET', 'EPIPE']).toContain(refused.status);
  const send = (kibibytes) => asEnvoy(clientOf(proxy), { http: { headers: pad(kibibytes) } });
  expect((await send(252)).status.code).toBe(status.OK);
  await expect(send(256)).rejects.toMatchObject({ code: status.RESOURCE_EXHAUSTED });
});

test('a route that names no scopes is locked, and one that names none on purpose takes any token', async () => {
  for (const mistake of [
    { contextExtensions: { scope: 'read' } },
    { contextExtensions: { scopes: '"read"' } },
    { contextExtensions: { scopes: ' ' } },
    { request: undefined },
  ]) {
    expect(denial(await asEnvoy(clientOf(proxy), mistake))).toEqual([status.INTERNAL, 500, 'internal']);
  }
  for (const path of ['/', '/check', '/check/%', '/check/%20']) expect((await asNginx(proxy, path)).status).toBe(500);
  const complaint = { msg: 'the proxy is misconfigured', detail: expect.stringMatching(/no "scopes"/) };
  await eventually(() => expect(authz.logs).toContainEqual(expect.objectContaining(complaint)));
  expect((await asEnvoy(clientOf(proxy), { contextExtensions: { scopes: '' } })).status.code).toBe(status.OK);
  expect((await asNginx(proxy, '/check/')).status).toBe(204);
});

test("it takes an outside issuer's token, whose subject stays text", async () => {
  const [ca, alias] = [await TestCa.create(), 'https://api.example.org'];
  const tokens = new TestTokens(bundle, alias);
  const web = await ca.issue(PAYMENTS, { dnsNames: ['localhost'] });
  const { url } = await serveDocuments(web, ca.bundle.roots, (_, response) =>
    response.end(JSON.stringify({ issuer: url, jwks_uri: `${url}/keys`, keys: tokens.current.tokenKeys })),
  );
  writeFileSync(join(folder, 'outside.pem'), pemOf(ca));
  const outside = ['--outside-issuer', url, '--outside-audience', alias, '--outside-ca-file', 'outside.pem'];
  await start('--envoy-listen', 'unix:outside.sock', ...outside).logged('authz ready');
  const client = new AuthorizationClient(`unix:${join(folder, 'outside.sock')}`, credentials.createInsecure());
  const token = await tokens.sign(holder, { claims: { iss: url, sub: 'ann 100%', client_id: 'app' } });
  const { value } = (await asEnvoy(client, { http: { headers: { authorization: `Bearer ${token}` } } })).httpResponse;
  expect(Object.fromEntries(value.headers.map(({ header }) => [header.key, header.value]))).toMatchObject({
    'keybound-subject': `${url}#ann%20100%25`,
    'keybound-issuer': url,
  });
});

test('it finishes a check that is under way before it stops', async () => {
  const local = start('--envoy-listen', 'unix:1');
  const { ops } = await local.logged('authz ready');
  const client = new AuthorizationClient(`unix:${join(folder, '1')}`, credentials.createInsecure());
  // A token with an unknown key waits for that key to be announced.
  const unknown = `Bearer ${await new TestTokens(bundle, PAYMENTS).sign(holder)}`;
  const slow = asEnvoy(client, { http: { headers: { authorization: unknown } } });
  await asEnvoy(client);
  await eventually(async () => expect((await fetch(`http://${ops}/readyz`)).status).toBe(200));
  expect(await local.stop()).toMatchObject({ status: 0 });
  expect(denial(await slow)).toEqual([status.UNAUTHENTICATED, 401, 'unknown_key']);
});

test.each([
  [[], 2, /give --envoy-listen or --nginx-listen/],
  [['--nginx-listen', ANY], 2, /needs --proxy-id/],
  [['--nginx-listen', 'unix:a', '--proxy-id', PROXY], 2, /permissions say who/],
  [['--nginx-listen', 'unix:a', '--dpop-origin', 'https://a.example'], 2, /needs --dpop/],
  [['--nginx-listen', 'unix:a', '--dpop', '--dpop-origin', 'a.example'], 2, /--dpop-origin must be an https/],
  [['--nginx-listen', 'unix:a', '--outside-issuer', 'a.example'], 2, /--outside-issuer must be an https/],
  [['--nginx-listen', 'unix:notes.txt'], 1, /notes.txt: the path is in use/],
])('it does not start with %j', async (flags, status, problem) => {
  writeFileSync(join(folder, 'notes.txt'), 'not a socket');
  expect(await keybound([...common, ...flags], { cwd: folder })).toMatchObject({
    status,
    stderr: expect.stringMatching(problem),
  });
});

test('it keeps one connection to the issuer, restarts without it, and past --max-feed-age refuses each check', async () => {
  const network = await TcpProxy.to(Number(issuer.address.split(':')[1]));
  onTestFinished(() => network.close());
  const flags = [
    ...common.map((flag) => (flag === issuer.address ? `127.0.0.1:${network.port}` : flag)),
    ...['--nginx-listen', ANY, '--proxy-id', PROXY, '--svid-dir', 'svid', '--state-dir', scratchFolder()],
  ];
  const headers = {
    authorization,
    ...forwarded,
    'x-original-method': 'GET',
    'x-original-uri': '/',
  };
  const run = async (...more) => {
    const child = new TestProcess(process.execPath, [KEYBOUND_BIN, ...flags, ...more], { cwd: folder });
    onTestFinished(() => child.stop());
    const { nginx, ops } = await child.logged('authz ready');
    const options = { roots: bundle.roots, credential: proxy, checkServerIdentity: () => undefined, headers };
    return {
      child,
      check: () => httpsRequest(`https://${nginx}/check/read`, options),
      readiness: async () => (await fetch(`http://${ops}/readyz`)).text(),
    };
  };
  const first = await run();
  await eventually(() => expect([network.accepted, network.open]).toEqual([2, 1]));
  await first.child.stop('SIGKILL');
  network.cut();

  const second = await run();
  expect((await second.check()).status).toBe(204);
  expect(await second.readiness()).toMatch(/^degraded: what was revoked.*going by saved keys/);
  await second.child.stop();
  const strict = await run('--max-feed-age', '3s');
  await eventually(async () =>
    expect(await strict.check()).toMatchObject({ status: 503, body: { reason: 'unavailable' } }),
  );
}, 90_000);

test('without the issuer it goes on serving, and says that it is degraded', async () => {
  const probe = async () => {
    const response = await fetch(`http://${listening.ops}/readyz`);
    return [response.status, await response.text()];
  };
  expect(await probe()).toEqual([200, 'ok\n']);
  await issuer.stop();
  await eventually(async () =>
    expect(await probe()).toEqual([200, expect.stringMatching(/^degraded: what was revoked/)]),
  );
  expect((await asNginx(proxy)).status).toBe(204);
});
