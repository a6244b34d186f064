import { once } from 'node:events';
import { connect as connectTls } from 'node:tls';
import { allowIds, Bundle, clientTlsOptions, thumbprintOf } from '@keybound/spiffe';
import { eventually, FakeClock, TestCa, workloadId } from '@keybound/testing';
import { HOUR, MINUTE } from '@keybound/timing';
import { describe, expect, test } from 'vitest';
import { ca, CLIENT, PROTOCOLS, SERVER, workload } from './sdk-rig.js';

const newCa = await TestCa.create();
const bothRoots = new Bundle(ca.bundle.trustDomain, [...ca.bundle.roots, ...newCa.bundle.roots]);
const partner = await TestCa.create('partner.org');

async function handshake(port, options = {}) {
  const tls = clientTlsOptions(await ca.issue(CLIENT), ca.bundle.roots);
  const socket = connectTls({ host: '127.0.0.1', port, ...tls, checkServerIdentity: () => undefined, ...options });
  await once(socket, 'secureConnect');
  const result = {
    server: thumbprintOf(socket.getPeerCertificate().raw ?? Buffer.alloc(0)),
    resumed: socket.isSessionReused(),
    session: socket.getSession(),
  };
  socket.destroy();
  return result;
}

describe.each(PROTOCOLS)('$name', ({ serve, connect }) => {
  async function pair({ client: clientOptions = {}, server: serverOptions = {}, ...listening } = {}) {
    const [client, server] = await Promise.all([workload(CLIENT, clientOptions), workload(SERVER, serverOptions)]);
    const listener = await serve(server.identity, listening);
    return { client, server, listener, call: connect(client.identity, listener.port) };
  }

  test('after a swap, no pooled connection presents the old certificate', async () => {
    const { client, call } = await pair();
    for (let round = 0; round < 3; round++) {
      const { thumbprint } = client.identity.svid;
      for (const seen of await Promise.all([call(), call(), call(), call()])) {
        expect(seen).toMatchObject({ client: thumbprint, token: thumbprint });
      }
      await client.rotate();
    }
  });

  test('a call under way finishes on the old certificate, even one that has not connected yet', async () => {
    const { client, call } = await pair();
    const { thumbprint } = client.identity.svid;
    const next = await ca.issue(CLIENT);
    const slow = call(300);
    client.offer(next);
    expect(await slow).toMatchObject({ client: thumbprint, token: thumbprint });
    expect(client.identity.svid).toBe(next.svid);
  });

  test('refuses a server with another ID, on every connection, and sends it nothing', async () => {
    const { client, listener, call } = await pair();
    await call();
    const wrong = connect(client.identity, listener.port, workloadId('billing/invoices'));
    for (let attempt = 0; attempt < 3; attempt++)
      await expect(wrong()).rejects.toThrow(`but the audience asked for is ${workloadId('billing/invoices')}`);
    expect(listener.handled).toBe(1);
  });

  test('refuses another workload that takes over the address of the right one', async () => {
    const { listener, call } = await pair();
    await call();
    listener.stop();
    const other = await workload(workloadId('shop/reviews'));
    const impostor = await eventually(() => serve(other.identity, { port: listener.port }));
    await eventually(() => expect(call()).rejects.toThrow(/reviews, but the audience/));
    expect(impostor.handled).toBe(0);
  });

  test.each(['client', 'server'])("another domain's CA cannot vouch for our %s's ID", async (side) => {
    const bundles = [ca.bundle, partner.bundle];
    const { call, listener } = await pair({
      client: { bundles },
      server: { bundles },
      [side]: { bundles, issuedBy: partner },
    });
    await expect(call()).rejects.toThrow(/does not lead to a root of its trust domain/);
    expect(listener.handled).toBe(0);
  });

  test.each([
    ['an ID that is not listed', allowIds(workloadId('shop/cart')), /may not connect/],
    ['an async authorizer', async () => true, /may not connect/],
    ['an authorizer that throws', () => JSON.parse('{'), /could not decide/],
  ])('the server refuses the caller given %s', async (_what, allow, message) => {
    const { call, listener } = await pair({ allow });
    await expect(call()).rejects.toThrow(message);
    expect(listener.handled).toBe(0);
  });

  test('a server must say whom it admits', async () => {
    const { identity } = await workload(SERVER);
    await expect(serve(identity, { allow: null })).rejects.toThrow(/allowIds/);
  });

  test('a new root reaches a running client and a running server', async () => {
    const { client, server, call } = await pair();
    await call();
    client.trust(bothRoots);
    server.trust(bothRoots);
    await Promise.all([client.rotate({}, newCa), server.rotate({}, newCa)]);
    client.trust(newCa.bundle);
    server.trust(newCa.bundle);
    expect(await call()).toMatchObject({ client: client.identity.svid.thumbprint });
  });

  test("an open connection is refused once the caller's root is withdrawn", async () => {
    const { server, call } = await pair();
    // The quicker of the two leaves a connection that is idle, and so certain to be used again.
    await Promise.all([call(), call(100)]);
    server.trust(newCa.bundle);
    await expect(call()).rejects.toThrow(/checkout does not lead to a root/);
  });

  test("an open connection is refused once the caller's certificate has expired", async () => {
    const clock = new FakeClock();
    const { call } = await pair({ server: { clock } });
    await call();
    clock.jump(2 * HOUR);
    await expect(call()).rejects.toThrow(/checkout expired/);
  });

  test("when the server's root is withdrawn, calls under way are cut and no other is sent", async () => {
    const { client, listener, call } = await pair();
    const slow = call(5000).catch((error) => error);
    await eventually(() => expect(listener.handled).toBe(1));
    client.trust(newCa.bundle);
    expect((await slow).message).toContain('has been withdrawn');
    await expect(call()).rejects.toThrow(/certificate/);
    expect(listener.handled).toBe(1);
  });

  test("leaves a connection when the server's certificate on it expires", async () => {
    const clock = new FakeClock();
    const { server, call } = await pair({ client: { clock }, server: { leaf: { notAfter: clock.now() + MINUTE } } });
    await call();
    clock.jump(2 * MINUTE);
    await expect(call()).rejects.toThrow(/payments expired/);
    await server.rotate();
    await eventually(call);
  });

  test('the server ends old connections without failing a request', async () => {
    const clock = new FakeClock();
    const { call } = await pair({ server: { clock }, options: { maxConnectionAgeMs: MINUTE } });
    const connections = new Set();
    let served = 0;
    const caller = async () => {
      while (served < 1000) {
        connections.add((await call()).connection);
        if (++served % 50 === 0) clock.jump(MINUTE);
      }
    };
    await Promise.all(Array.from({ length: 8 }, caller));
    expect(connections.size).toBeGreaterThanOrEqual(19);
    // The new connections are used again too.
    expect(connections.size).toBeLessThan(served / 2);
  });

  test('after a rotation the listener has the new certificate, and still resumes no session', async () => {
    const { server, listener } = await pair();
    await server.rotate();
    const first = await handshake(listener.port, { maxVersion: 'TLSv1.2' });
    const second = await handshake(listener.port, { maxVersion: 'TLSv1.2', session: first.session });
    expect(second).toMatchObject({ server: server.identity.svid.thumbprint, resumed: false });
    const anonymous = { maxVersion: 'TLSv1.2', cert: undefined, key: undefined };
    await expect(handshake(listener.port, anonymous)).rejects.toThrow(/handshake failure/);
    const outdated = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' };
    await expect(handshake(listener.port, outdated)).rejects.toThrow(/protocol version/);
  });

  test('a bad update leaves the listener with the last good certificate', async () => {
    const { server, listener } = await pair();
    server.offer({ ...(await ca.issue(SERVER)), privateKey: (await ca.issue(SERVER)).privateKey });
    await eventually(() => expect(server.errors).toHaveLength(1));
    expect(await handshake(listener.port)).toMatchObject({ server: server.identity.svid.thumbprint });
  });

  test('an expired caller is told so, and a closed one finishes what it began', async () => {
    const clock = new FakeClock();
    const { client, call } = await pair({ client: { clock } });
    clock.jump(2 * HOUR);
    await expect(call()).rejects.toThrow(/has not been renewed/);
    clock.jump(-2 * HOUR);
    const slow = call(100);
    client.identity.close();
    await expect(call()).rejects.toThrow(/has been closed/);
    expect(await slow).toMatchObject({ client: client.identity.svid.thumbprint });
  });
});
