import { randomBytes } from 'node:crypto';
import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Client } from '@grpc/grpc-js';
import { loadIdentity } from '@keybound/sdk';
import { eventually, keybound, scratchFolder, TestDpopKey, TestRedis } from '@keybound/testing';
import { decodeJwt } from 'jose';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { HOLDER, ORIGIN, PAYMENTS, SCOPES, startEcho, startGuarded, startMesh, tokenFrom } from './proxy-scene.js';

const [mesh, echo, redis] = await Promise.all([startMesh(), startEcho(), TestRedis.start()]);
const { issuer, holder, send } = mesh;
const secretFile = join(scratchFolder(), 'secret');
writeFileSync(secretFile, `${randomBytes(32).toString('base64')}\n`);
const dpop = ['--dpop', '--dpop-origin', ORIGIN, '--dpop-nonce-secret-file', secretFile, '--redis-url', redis.url];
const { authz, again, folders, ports } = await startGuarded(mesh, echo.port, dpop);
afterAll(() => void echo.server.close());

const key = await TestDpopKey.create();
const [token, keyToken] = [await tokenFrom(issuer, holder), await tokenFrom(issuer, holder, key)];
const bearer = (jwt = token, more = {}) => ({
  credential: holder,
  headers: { authorization: `Bearer ${jwt}`, ...more },
});
const ops = (path, { listening } = authz) => fetch(`http://${listening.ops}${path}`);
const IDENTITY = {
  'keybound-subject': [HOLDER],
  'keybound-client-id': [HOLDER],
  'keybound-scopes': [SCOPES.join(' ')],
  'keybound-issuer': [issuer.url],
};
const FORGED = {
  'Keybound-Subject': ['admin', 'root'],
  Keybound_Subject: 'admin',
  'Keybound.Scopes': 'all',
  'keybound-client-id': 'admin',
  'keybound-actors': 'admin',
  'KEYBOUND-SCOPES': 'all',
  'keybound-issuer': 'me',
};
const each = (check) => Promise.all(Object.values(ports).map(check));

async function withProof(port) {
  const attempt = async (nonce) =>
    send(port, '/charges?x=1', {
      headers: await key.headers('GET', `${ORIGIN}/charges`, keyToken, { claims: { nonce } }),
    });
  const first = await attempt(undefined);
  return { first, second: await attempt(first.headers['dpop-nonce']) };
}

describe.each(['nginx', 'envoy'])('%s', (name) => {
  const port = ports[name];

  test('tells the service who is calling, on a request with a body too', async () => {
    const { body } = await send(port, '/charges?page=2', { ...bearer(), form: 'x'.repeat(5000) });
    expect(body).toEqual({ url: '/charges?page=2', identity: IDENTITY });
  });

  test("lets none of a caller's own identity headers through, on a public route either", async () => {
    expect((await send(port, '/charges', bearer(token, FORGED))).body.identity).toEqual(IDENTITY);
    expect((await send(port, '/healthz', { headers: FORGED })).body).toEqual({ url: '/healthz', identity: {} });
    const hopByHop = bearer(token, { connection: 'close, keybound-subject' });
    expect((await send(port, '/charges', hopByHop)).body.identity).toEqual(IDENTITY);
  });

  test("requires each route's scopes, however its path is spelt", async () => {
    const reader = bearer(await tokenFrom(issuer, holder, undefined, { scope: 'payments.read' }));
    expect(await send(port, '/balance', reader)).toMatchObject({ status: 200 });
    for (const path of ['/charges', '/CHARGES', '/balance/../charges', '/healthz/%2e%2e/charges', '/a.html']) {
      const { status, headers, body } = await send(port, path, reader);
      expect([status, body.reason]).toEqual([403, 'insufficient_scope']);
      expect(headers['www-authenticate']).toMatch(
        /^Bearer error="insufficient_scope".* scope="payments.read payments.charge"/,
      );
    }
    expect((await send(port, '/charges/../healthz')).body.url).toBe('/healthz');
  });

  test('passes the URI on as the client sent it, or refuses it', async () => {
    const escapes = [
      '/a%20b%3Fc%23d%25e',
      '/a%252Fb',
      '/a%3Bb;c+d%2Be%40f',
      '/%C3%A9',
      '/files/https://a//b/',
      '/balance?next=%2F..%2Fa+b',
    ];
    for (const path of escapes) expect((await send(port, path, bearer())).body.url).toBe(path);
    const { status, body } = await send(port, '/invoices/2026%2F17', bearer());
    expect([status, body.url]).toEqual(name === 'nginx' ? [200, '/invoices/2026%2F17'] : [400, undefined]);
    for (const path of ['/invoices%2F..%2Fbalance', '/invoices%2f../healthz', '/%2Fhealthz']) {
      expect((await send(port, path, bearer())).status).toBe(400);
    }
  });

  test('passes on a refusal with its one challenge, and spares the service', async () => {
    const { status, headers, body } = await send(port, '/unseen', { method: 'DELETE' });
    expect([status, body.reason, headers['cache-control']]).toEqual([401, 'missing_token', 'no-store']);
    expect(headers['www-authenticate']).toMatch(/^Bearer realm="keybound", DPoP algs="[^"]+"$/);
    expect(echo.seen).not.toContain('/unseen');
  });

  test('refuses two tokens, and offers no way to ask authz itself', async () => {
    const twice = bearer(token, { authorization: [`Bearer ${token}`, `Bearer ${token}`] });
    expect((await send(port, '/unseen', twice)).status).toBe(name === 'nginx' ? 400 : 401);
    expect((await send(port, '/_keybound/')).status).toBe(name === 'nginx' ? 404 : 401);
  });

  test('asks a DPoP client for a nonce, and then serves it', async () => {
    const { first, second } = await withProof(port);
    expect(first.headers).toMatchObject({
      'www-authenticate': expect.stringMatching(/^DPoP error="use_dpop_nonce"/),
      'access-control-expose-headers': 'WWW-Authenticate, DPoP-Nonce',
    });
    expect(second.body.identity).toEqual(IDENTITY);
  });

  test('has a socket that other users cannot open', () => {
    expect(statSync(join(folders[name], 'authz.sock')).mode & 0o777).toBe(0o660);
  });
});

test("through Envoy, the SDK's gRPC client takes a nonce by itself, and learns why it was refused", async () => {
  const svidDir = join(await mesh.folderOf('shop/checkout'), 'svid');
  const identity = await loadIdentity({ issuer: issuer.address, svidDir });
  onTestFinished(() => identity.close());
  const same = (bytes) => bytes;
  async function call(path, scopes) {
    const client = new Client(
      `127.0.0.1:${ports.envoy}`,
      ...identity.grpcCredentials(PAYMENTS, { dpop: true, scopes }),
    );
    onTestFinished(() => client.close());
    // The service speaks no gRPC, so a call that reaches it fails too.
    const { metadata } = await promisify(client.makeUnaryRequest)
      .call(client, path, same, same, Buffer.alloc(0))
      .catch((error) => error);
    return [echo.seen.includes(path), ...metadata.get('keybound-reason')];
  }
  expect(await call('/test.Payments/Charge', SCOPES)).toEqual([true]);
  expect(await call('/test.Payments/Refund', ['payments.read'])).toEqual([false, 'insufficient_scope']);
});

test('a revocation reaches both', async () => {
  const doomed = await tokenFrom(issuer, holder);
  await each(async (port) => expect(await send(port, '/', bearer(doomed))).toMatchObject({ status: 200 }));
  await keybound(['revoke', '--jti', decodeJwt(doomed).jti, '--data-dir', issuer.dataDir]);
  await each((port) =>
    eventually(async () => expect((await send(port, '/', bearer(doomed))).body.reason).toBe('revoked')),
  );
});

test('it has probes and metrics, and logs no token or password', async () => {
  expect([(await ops('/healthz')).status, (await ops('/readyz')).status]).toEqual([200, 200]);
  const metrics = await (await ops('/metrics')).text();
  expect(metrics).toMatch(/keybound_authz_checks_total{proxy="envoy",outcome="allowed"} [1-9]/);
  expect(metrics).toMatch(/keybound_authz_checks_total{proxy="nginx",outcome="insufficient_scope"} 5/);
  expect(authz.logs).toContainEqual(expect.objectContaining({ msg: 'refused', proxy: 'nginx', reason: 'revoked' }));
  for (const secret of [token, keyToken, redis.password])
    expect(authz.stdout + authz.stderr + metrics).not.toContain(secret);
});

test('without the replay store, a DPoP client gets 503 and a certificate still works', async () => {
  await redis.stop();
  await eventually(async () => expect(await (await ops('/readyz')).text()).toMatch(/^degraded: DPoP requests get 503/));
  expect((await ops('/readyz')).status).toBe(200);
  await each(async (port) => {
    const { second } = await withProof(port);
    expect(second).toMatchObject({ status: 503, headers: { 'retry-after': '1' }, body: { reason: 'unavailable' } });
    expect(await send(port, '/', bearer())).toMatchObject({ status: 200 });
  });
});

test('without authz every client gets 503, and a new one takes over the sockets of one that was killed', async () => {
  await authz.stop('SIGKILL');
  await each(async (port) => expect(await send(port, '/unseen', bearer())).toMatchObject({ status: 503 }));
  expect(echo.seen).not.toContain('/unseen');

  const next = await again(['--max-feed-age', '3s']);
  await each((port) => eventually(async () => expect(await send(port, '/', bearer())).toMatchObject({ status: 200 })));
  await expect(again([])).rejects.toThrow(/the path is in use/);

  await issuer.stop();
  await eventually(async () => expect((await ops('/readyz', next)).status).toBe(503));
  await each(async (port) =>
    expect(await send(port, '/', bearer())).toMatchObject({ status: 503, body: { reason: 'unavailable' } }),
  );
  expect(await next.stop()).toMatchObject({ status: 0 });
});
