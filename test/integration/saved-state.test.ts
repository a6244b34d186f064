// What a process can start from while the issuer is away.
import { copyFileSync, cpSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeSvidDirectory } from '@keybound/pki';
import {
  accessPolicy,
  eventually,
  httpsRequest,
  keybound,
  scratchFolder,
  TcpProxy,
  TestIssuer,
} from '@keybound/testing';
import { createVerifier } from '@keybound/verify';
import { decodeJwt } from 'jose';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { newPair, revoke } from './revocation-scene.js';
import { ask, joinAs, load, serveScopes } from './workload-scene.js';

const issuer = await TestIssuer.start();
afterAll(() => issuer.stop());
const SPENT = `kbj_${'x'.repeat(43)}`;

/** The issuer as workloads reach it, through a network that a test can cut. */
async function behindProxy(real = issuer) {
  const proxy = await TcpProxy.to(Number(real.address.split(':')[1]));
  onTestFinished(() => proxy.close());
  const trustBundle = join(scratchFolder(), 'bundle.pem');
  copyFileSync(real.trustBundle, trustBundle);
  return { proxy, address: `127.0.0.1:${proxy.port}`, trustBundle, joinToken: (workload) => real.joinToken(workload) };
}

async function verifierWith({ address, trustBundle }, options) {
  const errors = [];
  const audience = issuer.id('billing/payments');
  const verifier = await createVerifier({
    audience,
    issuer: address,
    trustBundle,
    onError: (error) => errors.push(error.message),
    ...options,
  });
  onTestFinished(() => verifier.close());
  return Object.assign(verifier, { errors });
}

test('a caller and a service restart on their state, with what was revoked and withdrawn, and renew afterwards', async () => {
  const [{ client, server, serverId }, far] = [await newPair(issuer), await behindProxy()];
  const [callerState, serviceState] = [join(scratchFolder(), 'state'), scratchFolder()];
  await issuer.apply(accessPolicy(server, { [client]: ['read', 'write'] }));
  const { credential } = await issuer.mint(client);
  const [narrowed, revoked] = [await issuer.token(credential, server), await issuer.token(credential, server)];
  await issuer.apply(accessPolicy(server, { [client]: ['read'] }));
  await revoke(issuer, { jti: decodeJwt(revoked).jti });
  const send = async (url, token) => {
    const options = { roots: await issuer.roots(), credential, headers: { authorization: `Bearer ${token}` } };
    const { body } = await httpsRequest(url, { ...options, checkServerIdentity: () => undefined });
    return body.reason ?? body;
  };
  const before = [
    await joinAs(far, client, { stateDir: callerState, prefetch: [serverId] }),
    await joinAs(far, server, { stateDir: serviceState }),
  ];
  const firstUrl = await serveScopes(before[1]);
  await eventually(async () => expect(await send(firstUrl, narrowed)).toBe('read'));
  far.proxy.cut();
  for (const identity of before) identity.close();

  const caller = await load(far, { joinToken: SPENT, stateDir: callerState });
  const service = await load(far, { joinToken: SPENT, stateDir: serviceState });
  const url = await serveScopes(service);
  expect([caller.ready, caller.svid.serial]).toEqual([true, before[0].svid.serial]);
  expect([await ask(caller, serverId, url), await send(url, narrowed), await send(url, revoked)]).toEqual([
    'read',
    'read',
    'revoked',
  ]);
  await eventually(() =>
    expect(String(service.errors)).toMatch(/going by saved keys and revocations, which are \d+s old/),
  );
  expect(statSync(callerState).mode & 0o777).toBe(0o700);
  for (const name of ['credentialbundle.pem', 'tokens.json'])
    expect(statSync(join(callerState, name)).mode & 0o777).toBe(0o600);

  far.proxy.restore();
  await eventually(() => expect(caller.svid.serial).not.toBe(before[0].svid.serial));
  expect(await ask(caller, serverId, url)).toBe('read');
});

test("the key of a workload's own files is not copied, and its tokens are kept", async () => {
  const [{ client, serverId }, far, svidDir, stateDir] = [
    await newPair(issuer),
    await behindProxy(),
    scratchFolder(),
    scratchFolder(),
  ];
  await writeSvidDirectory(svidDir, await issuer.mint(client));
  const before = await load(far, { svidDir, stateDir });
  const token = await before.token(serverId);
  far.proxy.cut();
  before.close();
  expect(await (await load(far, { svidDir, stateDir })).token(serverId)).toBe(token);
  expect(readdirSync(stateDir).sort()).toEqual(['ca.crt', 'feed.json', 'lock', 'seen-trust-bundle.pem', 'tokens.json']);
});

test('a second identity is kept out of the folder, before it has spent its join token', async () => {
  const [{ client }, stateDir] = [await newPair(issuer), scratchFolder()];
  await joinAs(issuer, client, { stateDir });
  const joinToken = await issuer.joinToken(client);
  await expect(load(issuer, { joinToken, stateDir })).rejects.toThrow('is in use');
  expect((await load(issuer, { joinToken })).ready).toBe(true);
});

test('a saved certificate that is known to be revoked is not used', async () => {
  const [{ client }, far, stateDir] = [await newPair(issuer), await behindProxy(), scratchFolder()];
  const before = await joinAs(far, client, { stateDir });
  await revoke(issuer, { serial: before.svid.serial });
  await eventually(() => expect(before.ready).toBe(false));
  far.proxy.cut();
  before.close();
  await expect(load(far, { joinToken: SPENT, stateDir, startTimeoutMs: 1500 })).rejects.toMatchObject({
    code: 'start_timeout',
    message: expect.stringContaining('is out of date or revoked'),
  });
});

test.each([
  ['is too old', -60_000, false],
  ['is dated in the future', 3_600_000, false],
  ['is young enough', -10_000, true],
])('with maxFeedAgeMs, a saved feed that %s', async (_name, offsetMs, ready) => {
  const [far, stateDir, mount] = [await behindProxy(), scratchFolder(), scratchFolder()];
  (await verifierWith(far, { stateDir })).close();
  far.proxy.cut();
  // As the operator publishes it.
  const saved = JSON.parse(readFileSync(join(stateDir, 'feed.json'), 'utf8'));
  writeFileSync(join(mount, 'feed.json'), JSON.stringify({ ...saved, confirmedAt: new Date(Date.now() + offsetMs) }));
  copyFileSync(far.trustBundle, join(mount, 'ca.crt'));
  const verifier = await verifierWith({ ...far, trustBundle: join(mount, 'ca.crt') }, { maxFeedAgeMs: 50_000 });
  expect([verifier.ready, verifier.errors[0]]).toEqual([ready, expect.stringContaining('going by saved keys')]);
  far.proxy.restore();
  await eventually(() => expect([verifier.ready, verifier.feedAgeMs < 9000]).toEqual([true, true]));
});

test('state from before a compromise gives way to an issuer under other roots, and to a newer trust bundle', async () => {
  const own = await TestIssuer.start();
  onTestFinished(() => own.stop());
  const [far, stateDir, copy] = [await behindProxy(own), scratchFolder(), scratchFolder()];
  (await verifierWith(far, { stateDir })).close();
  cpSync(stateDir, copy, { recursive: true, filter: (path) => !path.endsWith('lock') });
  expect((await keybound(['ca', 'rotate', '--compromised', '--wait', '0s', '--data-dir', own.dataDir])).status).toBe(0);
  await eventually(async () => own.https('/oauth/jwks'));

  const unaware = await verifierWith(far, { stateDir });
  expect([unaware.ready, unaware.errors[0]]).toEqual([
    false,
    expect.stringContaining('is the trust bundle the one of this issuer'),
  ]);
  far.proxy.cut();
  copyFileSync(own.trustBundle, far.trustBundle);
  expect((await verifierWith(far, { stateDir: copy })).ready).toBe(false);
}, 90_000);

test('damaged files are named, and only a damaged key stops the start', async () => {
  const [{ client }, stateDir] = [await newPair(issuer), scratchFolder()];
  const restart = async (...damaged) => {
    for (const name of damaged) writeFileSync(join(stateDir, name), '{"format":');
    return load(issuer, { joinToken: SPENT, stateDir });
  };
  const free = (identity) => (identity.close(), eventually(() => expect(readdirSync(stateDir)).not.toContain('lock')));
  await free(await joinAs(issuer, client, { stateDir }));
  await free(await restart('feed.json', 'tokens.json', 'ca.crt'));
  expect(JSON.parse(readFileSync(join(stateDir, 'tokens.json'), 'utf8'))).toMatchObject({ format: 1 });
  await expect(restart('credentialbundle.pem')).rejects.toThrow(`to start afresh, empty ${stateDir}`);
});
