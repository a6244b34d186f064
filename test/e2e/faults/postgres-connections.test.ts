import 'reflect-metadata';
import dns from 'node:dns';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { TLSSocket } from 'node:tls';
import { FakeClock, run, TcpProxy, TestPostgres } from '@keybound/testing';
import { HOUR, systemClock } from '@keybound/timing';
import { afterAll, expect, onTestFinished, test, vi } from 'vitest';
import { parseDatabaseUrl } from '../../../apps/issuer/dist/storage/database-url.js';
import { PostgresEngine } from '../../../apps/issuer/dist/storage/postgres/postgres-engine.js';
import { withPort } from '../lifecycle/replica-support.js';

const primary = await TestPostgres.start();
const url = await primary.createDatabase();
const standby = await primary.startStandby();
afterAll(() => Promise.all([primary.stop(), standby.stop()]));

const [FIRST, SECOND, THIRD] = ['127.0.0.1', '127.0.0.2', '127.0.0.3'];

/** A name whose addresses lead to these ports of loopback. */
async function nameFor(...ports: number[]) {
  const proxies = [];
  for (const [index, port] of ports.entries()) {
    proxies.push(await TcpProxy.to(port, { host: `127.0.0.${index + 1}`, port: proxies[0]?.port ?? 0 }));
  }
  const name = {
    proxies,
    addresses: [FIRST, SECOND],
    url: withPort(url, proxies[0].port).replace('127.0.0.1', 'localhost'),
  };
  const answer = () => name.addresses.map((address) => ({ address, family: 4 }));
  vi.spyOn(dns, 'lookup').mockImplementation((_host, _options, done) => process.nextTick(done, null, answer()));
  vi.spyOn(dns.promises, 'lookup').mockImplementation(async () => answer());
  syncBuiltinESMExports();
  onTestFinished(() => {
    for (const proxy of proxies) proxy.close();
    vi.restoreAllMocks();
    syncBuiltinESMExports();
  });
  return name;
}

async function serve(onConnection): Promise<number> {
  const server = createServer((socket) => onConnection(socket.on('error', () => undefined)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return server.address().port;
}

async function open(text: string, clock = systemClock) {
  const engine = await PostgresEngine.open(parseDatabaseUrl(text, {}), 3000, clock);
  onTestFinished(() => engine.close());
  return engine;
}

const write = (engine) => engine.transaction((m) => m.query('SELECT txid_current()'), { lock: 'authority' });

/** Each time, the pool needs connections that it does not have yet. */
async function writeAtOnce(engine, count: number) {
  const outcomes = await Promise.allSettled(Array.from({ length: count }, () => write(engine)));
  expect(outcomes.filter(({ status }) => status === 'rejected')).toEqual([]);
}

test('new connections go to the primary whatever the order of addresses, and follow a name that moves', async () => {
  const name = await nameFor(primary.port, standby.port, primary.port);
  const engine = await open(name.url);
  name.addresses = [SECOND, FIRST];
  await writeAtOnce(engine, 3);

  name.proxies[0].moveTo(standby.port);
  name.addresses = [THIRD];
  await writeAtOnce(engine, 6);
});

test('an address that stops accepting connections gives way to the next', async () => {
  const name = await nameFor(primary.port, primary.port);
  const engine = await open(name.url);
  name.proxies[0].server.close();
  await writeAtOnce(engine, 3);
});

test('an address that accepts a connection and stays silent is tried once, and hides no other', async () => {
  const frozen = vi.fn((socket) => socket.resume());
  const name = await nameFor(await serve(frozen), primary.port);
  await writeAtOnce(await open(name.url), 3);
  expect(frozen).toHaveBeenCalledOnce();
});

test('a transaction just after a leap of both clocks is refused without waiting for a poll', async () => {
  const clock = new FakeClock(Date.now());
  const engine = await open(url, clock);
  await write(engine);
  await clock.advance(2 * HOUR);
  const edit = vi.fn();
  await expect(engine.transaction(edit, { lock: 'authority' })).rejects.toThrow("ahead of the database's");
  expect(edit).not.toHaveBeenCalled();
});

test('with sslmode=prefer, a server that is starting up is not tried again in the clear', async () => {
  const [key, cert] = ['key.pem', 'cert.pem'].map((file) => join(primary.folder, file));
  const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', key];
  expect(await run('openssl', ['req', '-x509', '-subj', '/CN=db', ...newKey, '-out', cert])).toMatchObject({
    status: 0,
  });
  const fields = 'SFATAL\0C57P03\0Mthe database system is starting up\0\0';
  const refusal = Buffer.concat([Buffer.from([0x45, 0, 0, 0, 4 + fields.length]), Buffer.from(fields)]);
  const attempts = [];
  const port = await serve((socket) =>
    socket.once('data', (first) => {
      // A request for TLS has 8 bytes, and a startup message more.
      attempts.push(first.length === 8 ? 'tls' : 'cleartext');
      if (first.length !== 8) return void socket.end(refusal);
      socket.write('S');
      const secure = new TLSSocket(socket, { isServer: true, key: readFileSync(key), cert: readFileSync(cert) });
      secure.on('error', () => undefined).once('data', () => secure.end(refusal));
    }),
  );
  await expect(open(`${withPort(url, port)}?sslmode=prefer`)).rejects.toThrow('starting up');
  expect(attempts).toEqual(['tls']);

  const name = await nameFor(port, primary.port);
  await writeAtOnce(await open(`${name.url}?sslmode=prefer`), 1);
  expect(attempts).toEqual(['tls', 'tls']);
});
