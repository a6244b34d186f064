import { Agent } from 'node:https';
import {
  eventually,
  httpsRequest,
  TcpProxy,
  TestDpopKey,
  TestIssuer,
  TestPostgres,
  TestRedis,
} from '@keybound/testing';
import { RedisReplayStore } from '@keybound/verify/redis';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { CHECKOUT, INVOICES, ISSUER_FLAGS, setScene, startService } from './dpop-scene.js';

const ORIGIN = 'https://invoices.example';
const [redis, postgres, key] = await Promise.all([TestRedis.start(), TestPostgres.start(), TestDpopKey.create()]);
afterAll(() => postgres.stop());
const database = await postgres.createDatabase();
const twoIssuers = (flags) => Promise.all([0, 1].map(() => TestIssuer.start(postgres.replica(database, flags))));
const [onRedis, onPostgres] = await Promise.all([
  twoIssuers([...ISSUER_FLAGS, '--redis-url', redis.url]),
  twoIssuers(ISSUER_FLAGS),
]);
const { checkout, invoices } = await setScene(onRedis[0]);
const services = await Promise.all([0, 1].map(() => startService({ ...invoices.env, ORIGIN, REDIS_URL: redis.url })));
const { credential, roots } = checkout;
const agent = new Agent({ keepAlive: true });
afterAll(() => agent.destroy());
const form = { grant_type: 'client_credentials', client_id: CHECKOUT, resource: INVOICES };

const issuers = (replicas) => ({
  proof: (claims) => key.proof('POST', `${replicas[0].url}/oauth/token`, undefined, { claims }),
  send: (index, dpop) => replicas[index].https('/oauth/token', { agent, credential, form, headers: { dpop } }),
  refusal: '400 invalid_dpop_proof',
});
/** The nonce comes from the first replica, and must be good at both. */
async function freshProof({ proof, send }) {
  return proof({ nonce: (await send(0, await proof({}))).headers['dpop-nonce'] });
}
const token = (await issuers(onPostgres).send(1, await freshProof(issuers(onPostgres)))).body.access_token;
const verifiers = {
  proof: (claims) => key.proof('GET', `${ORIGIN}/invoices`, token, { claims }),
  send: (index, dpop) =>
    httpsRequest(`${services[index].url}/invoices`, {
      agent,
      roots,
      headers: { authorization: `DPoP ${token}`, dpop },
    }),
  refusal: '401 invalid_dpop_proof',
};
const statusOf = async (pair, index) => (await pair.send(index, await freshProof(pair))).status;

test.each([
  ['verifiers on Redis', verifiers],
  ['issuers on Redis', issuers(onRedis)],
  ['issuers on PostgreSQL alone', issuers(onPostgres)],
])('one proof, sent 100 times at once to two %s, is accepted exactly once', async (_, pair) => {
  expect([await statusOf(pair, 0), await statusOf(pair, 1)]).toEqual([200, 200]);
  const flood = (proof) => Promise.all(Array.from({ length: 100 }, (_, index) => pair.send(index % 2, proof)));
  // Opens the connections, so that handshakes do not spread the requests out.
  await flood('none');
  const responses = await flood(await freshProof(pair));
  const outcomes = responses.map(({ status, body }) => (status === 200 ? 'served' : `${status} ${body.error}`));
  expect(outcomes.sort()).toEqual([...Array(99).fill(pair.refusal), 'served']);
});

test('records expire from Redis and PostgreSQL, but not before their proofs', async () => {
  await redis.command('FLUSHALL');
  const nonce = (await verifiers.send(0, await verifiers.proof({}))).headers['dpop-nonce'];
  const iat = Math.floor(Date.now() / 1000) + 9;
  expect((await verifiers.send(0, await verifiers.proof({ nonce, iat }))).status).toBe(200);
  // The records with which the issuers test Redis are named by a UUID.
  const record = (await redis.command('KEYS', '*')).find((name) => !/:[\da-f-]{36}$/.test(name));
  expect(Number(await redis.command('EXPIRETIME', record))).toBeGreaterThan(iat + 60);

  await postgres.sql(database, "INSERT INTO dpop_proofs VALUES ('expired', 1)");
  const used = await freshProof(issuers(onPostgres));
  expect((await issuers(onPostgres).send(0, used)).status).toBe(200);
  await eventually(async () => {
    await statusOf(issuers(onPostgres), 0);
    expect(await postgres.sql(database, "SELECT id FROM dpop_proofs WHERE id = 'expired'")).toEqual([]);
  }, 30_000);
  expect((await issuers(onPostgres).send(1, used)).status).toBe(400);
});

test('while Redis is down proofs get 503, certificates are served, and nothing is forgotten', async () => {
  const pairs = [verifiers, issuers(onRedis)];
  const used = await freshProof(verifiers);
  expect((await verifiers.send(0, used)).status).toBe(200);
  await redis.stop();
  for (const pair of pairs) expect(await statusOf(pair, 1)).toBe(503);
  const headers = { authorization: `Bearer ${await onRedis[1].token(credential, 'billing/invoices')}` };
  expect((await httpsRequest(services[1].url, { roots, credential, headers })).status).toBe(200);

  await redis.start();
  for (const pair of pairs) await eventually(async () => expect(await statusOf(pair, 1)).toBe(200), 30_000);
  expect((await verifiers.send(1, used)).body.reason).toBe('replayed_dpop_proof');
  const logs = [onRedis[1].process.stdout, services[1].service.stderr];
  expect(logs).toEqual([expect.stringContaining('cannot record DPoP'), expect.stringContaining('Redis')]);
  expect(logs.join()).not.toContain(redis.password);
});

test('while PostgreSQL is down its issuers refuse proofs', async () => {
  await postgres.stop();
  expect(await statusOf(issuers(onPostgres), 1)).toBe(503);
});

describe('the Redis store', () => {
  const soon = () => Date.now() + 60_000;
  async function connect(url) {
    const store = await RedisReplayStore.connect(url);
    onTestFinished(() => store.close());
    return store;
  }

  test('gives up on a connection that has gone silent, and makes another', async () => {
    const proxy = await TcpProxy.to(redis.port);
    onTestFinished(() => proxy.close());
    const store = await connect(redis.url.replace(/\d+$/, proxy.port));
    expect(await store.add('before', soon())).toBe(true);
    proxy.stall();
    await expect(store.add('during', soon())).rejects.toThrow('timed out');
    await eventually(async () => expect(await store.add('before', soon())).toBe(false), 30_000);
  });

  test('names a wrong password, and refuses a Redis that may evict', async () => {
    const locked = await connect(redis.url.replace(redis.password, 'wrong'));
    await expect(locked.add('id', soon())).rejects.toThrow('WRONGPASS');
    await redis.command('CONFIG', 'SET', 'maxmemory', '100mb', 'maxmemory-policy', 'volatile-lru');
    const store = await connect(redis.url);
    await expect(store.add('id', soon())).rejects.toThrow('noeviction');
    await redis.command('CONFIG', 'SET', 'maxmemory-policy', 'noeviction');
    expect(await store.add('id', soon())).toBe(true);
  });
});
