import { createServer } from 'node:net';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { degraded, Health, unable } from './health.js';
import { formatAddress, listen, type Address } from './listen.js';
import { OpsServer } from './ops-server.js';
import { createRegistry } from './registry.js';

let problems = () => [];
let address: Address;
const server = new OpsServer(
  createRegistry(),
  new Health().add('keys', () => problems()),
);
beforeAll(async () => void (address = await server.listen({ host: '127.0.0.1', port: 0 })));
afterAll(() => server.close());

async function get(path: string, method = 'GET') {
  const response = await fetch(`http://${formatAddress(address)}${path}`, { method });
  return [response.status, await response.text()];
}

test('is alive while it is not ready, and says why', async () => {
  problems = () => [degraded('the disk is full'), unable('the CA has expired')];
  expect(await get('/healthz')).toEqual([200, 'ok\n']);
  expect(await get('/readyz')).toEqual([503, 'the CA has expired\ndegraded: the disk is full\n']);
  problems = () => [degraded('the disk is full')];
  expect(await get('/readyz')).toEqual([200, 'degraded: the disk is full\n']);
  problems = () => [];
  expect(await get('/readyz?verbose')).toEqual([200, 'ok\n']);
});

test('a check that throws is not ready, and its error stays inside', async () => {
  problems = () => {
    throw new Error('secret');
  };
  expect(await get('/readyz')).toEqual([500, 'internal error\n']);
});

test('serves the metrics of the process and of its health, and nothing else', async () => {
  problems = () => [];
  expect(await get('/metrics')).toEqual([200, expect.stringContaining('process_cpu_seconds_total')]);
  expect((await get('/metrics'))[1]).toMatch(/^# HELP keybound_health_state /m);
  expect((await get('/other'))[0]).toBe(404);
  expect((await get('/metrics', 'POST'))[0]).toBe(405);
});

test('a port that is taken names the flag to change', async () => {
  await expect(listen(createServer(), address, '--grpc-listen')).rejects.toMatchObject({
    name: 'StartError',
    message: `cannot listen on 127.0.0.1:${address.port}: the port is in use; choose another with --grpc-listen`,
  });
});

test('an IPv6 address is written in brackets', () => {
  expect(formatAddress({ host: '::1', port: 80 })).toBe('[::1]:80');
});
