// How many connections a workload makes to its issuer, and where they go.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { IssuerConnection, TokenServiceService } from '@keybound/protocol';
import { accessPolicy, eventually, FakeClock, TcpProxy, TestIssuer, workloadIdentity } from '@keybound/testing';
import { MINUTE } from '@keybound/timing';
import { createVerifier } from '@keybound/verify';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { newPair, revoke } from './revocation-scene.js';
import { joinAs } from './workload-scene.js';

const issuer = await TestIssuer.start();
afterAll(() => issuer.stop());

/** Each proxy stands for a replica. */
async function replicas(count) {
  const proxies = await Promise.all(
    Array.from({ length: count }, () => TcpProxy.to(Number(issuer.address.split(':')[1]))),
  );
  onTestFinished(() => proxies.forEach((proxy) => proxy.close()));
  return { proxies, address: proxies.map(({ port }) => `127.0.0.1:${port}`).join() };
}

test('the feed, renewals and every token share one connection for each certificate', async () => {
  const {
    proxies: [proxy],
    address,
  } = await replicas(1);
  const services = Array.from({ length: 30 }, (_, index) => `kept/service${index}`);
  await issuer.apply(
    workloadIdentity('kept/caller', { ttl: '10s' }),
    ...services.map((name) => accessPolicy(name, { 'kept/caller': [] })),
  );
  const identity = await joinAs(issuer, 'kept/caller', { issuer: address });
  let certificates = 1;
  identity.onRotate(() => certificates++);
  for (const name of services) await identity.token(issuer.id(name));
  await eventually(() => expect([certificates >= 3, proxy.open]).toEqual([true, 1]), 40_000);
  // And one without a certificate, to join.
  expect([proxy.accepted, identity.errors]).toEqual([certificates + 1, []]);
  await revoke(issuer, { spiffeId: issuer.id('kept/caller') });
  await eventually(() => expect(identity.ready).toBe(false));
  identity.close();
  await eventually(() => expect(proxy.open).toBe(0));
}, 60_000);

test.each([
  ['dead', 2, (proxy) => proxy.cut()],
  ['frozen', 2, (proxy) => proxy.stall()],
  ['frozen behind one address', 1, (proxy) => proxy.stall()],
])('a request leaves a replica that is %s, and takes the feed along', async (_name, count, fail) => {
  const [{ client, clientId, serverId }, { proxies, address }] = [await newPair(issuer), await replicas(count)];
  const identity = await joinAs(issuer, client, { issuer: address });
  await eventually(() => expect(proxies.map(({ accepted, open }) => [accepted, open])).toContainEqual([2, 1]));
  fail(proxies.find(({ open }) => open === 1));
  expect(await identity.token(serverId)).toMatch(/^ey/);
  await revoke(issuer, { spiffeId: clientId });
  // Left to itself, the feed would wait 25 seconds for a frozen replica.
  await eventually(() => expect(identity.ready).toBe(false));
});

/** A connection that follows the feed, on a clock that the test moves. */
async function following(address) {
  const [{ client, serverId }, clock, closing] = [await newPair(issuer), new FakeClock(), new AbortController()];
  const { credential, bundle } = await issuer.mint(client);
  const connection = new IssuerConnection(
    address,
    { issuerRoots: bundle.roots, issuerDomain: bundle.trustDomain },
    clock,
  );
  onTestFinished(() => void (closing.abort(), connection.close()));
  connection.present(credential);
  const seen = { snapshots: 0 };
  const watch = async () => {
    for await (const { trust } of connection.watch({}, closing.signal)) if (trust) seen.snapshots++;
  };
  void watch()
    .catch(watch)
    .catch(() => undefined);
  await eventually(() => expect(seen.snapshots).toBe(1));
  const token = () => connection.call(credential, TokenServiceService.issueToken, { audience: serverId, scopes: [] });
  return { clock, seen, token };
}

test('a workload goes back to its own replica when that returns, and then stays', async () => {
  const { proxies, address } = await replicas(2);
  const { clock, seen, token } = await following(address);
  const [home, other] = proxies.toSorted((a, b) => b.open - a.open);
  home.cut();
  await eventually(() => expect(seen.snapshots).toBe(2));
  for (let second = 0; second < 30; second++) await clock.advance(1000).then(() => setImmediate());
  expect(other.accepted).toBe(1);
  home.restore();
  await eventually(async () => {
    await clock.advance(10_000);
    expect([home.open, other.open]).toEqual([1, 0]);
  });
  await clock.advance(30 * MINUTE);
  await token();
  expect([home.accepted, other.accepted, seen.snapshots]).toEqual([2, 1, 3]);
});

test('behind one address it connects anew within a minute of a failure, so that the balancer can spread it', async () => {
  const {
    proxies: [proxy],
    address,
  } = await replicas(1);
  const { clock, seen, token } = await following(address);
  await clock.advance(30 * MINUTE);
  await token();
  expect(proxy.accepted).toBe(1);
  proxy.cut();
  proxy.restore();
  await eventually(() => expect(seen.snapshots).toBe(2));
  await clock.advance(MINUTE);
  await eventually(() => expect([seen.snapshots, proxy.accepted]).toEqual([3, 3]));
});

test('a handshake that is never answered ends when its owner closes', async () => {
  const sockets = new Set();
  const silent = createServer((socket) => sockets.add(socket.resume().once('close', () => sockets.delete(socket))));
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => silent.close());
  const options = { issuer: `127.0.0.1:${silent.address().port}`, trustBundle: issuer.trustBundle, onError() {} };
  const verifier = await createVerifier({ audience: issuer.id('kept/caller'), ...options });
  expect(sockets.size).toBe(1);
  verifier.close();
  await eventually(() => expect(sockets.size).toBe(0));
});
