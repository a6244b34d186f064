import { once } from 'node:events';
import { createServer } from 'node:tls';
import { eventually, TestRedis } from '@keybound/testing';
import { RedisReplayStore } from '@keybound/verify/redis';
import { afterAll, expect, onTestFinished, test } from 'vitest';

const redis = await TestRedis.start();
afterAll(() => redis.stop());

const soon = () => Date.now() + 70_000;
const configure = (bytes, policy) => redis.command('CONFIG', 'SET', 'maxmemory', bytes, 'maxmemory-policy', policy);

async function connect(url = redis.url) {
  const store = await RedisReplayStore.connect(url);
  onTestFinished(() => store.close());
  return store;
}

test('a policy that changes under an open connection is noticed at the next proof', async () => {
  const store = await connect();
  expect(await store.add('first', soon())).toBe(true);
  await configure('100mb', 'allkeys-lru');
  await expect(store.add('second', soon())).rejects.toThrow('noeviction');
  await configure('0', 'noeviction');
  expect(await store.add('third', soon())).toBe(true);
});

test('a proof that was evicted is not new again, even if the policy has been put back', async () => {
  const [store, other, expiresAt] = [await connect(), await connect(), soon()];
  expect(await store.add('used', expiresAt)).toBe(true);
  await configure('1', 'allkeys-lru');
  await eventually(async () => expect(await redis.command('DBSIZE')).toEqual(['0']));
  await configure('0', 'noeviction');
  await expect(other.add('used', expiresAt)).rejects.toThrow('has evicted keys');
  let count = 0;
  await eventually(async () => expect(await other.add(`later ${count++}`, soon())).toBe(true), 60_000);
});

test('with the documented ACL a database number works, and without SELECT no other database is used', async () => {
  await redis.command('ACL', 'SETUSER', 'keybound', 'on', '>secret', '~keybound:dpop:*', '+set', '+info');
  const store = await connect(`redis://keybound:secret@127.0.0.1:${redis.port}/3`);
  await expect(store.add('numbered', soon())).rejects.toThrow('refused SELECT 3');
  await redis.command('ACL', 'SETUSER', 'keybound', '+select');
  expect(await store.add('numbered', soon())).toBe(true);
  await redis.command('CLIENT', 'KILL', 'USER', 'keybound');
  await eventually(async () => expect(await store.add('numbered', soon())).toBe(false));
  expect(await redis.command('-n', '3', 'KEYS', '*')).toEqual(['keybound:dpop:numbered']);
  expect(await redis.command('KEYS', '*numbered')).toEqual([]);
});

test('rediss:// names the host in its handshake', async () => {
  const names = [];
  const server = createServer({ SNICallback: (name, done) => (names.push(name), done(new Error('no certificate'))) });
  await once(server.listen(0, 'localhost'), 'listening');
  onTestFinished(() => void server.close());
  await connect(`rediss://localhost:${server.address().port}`);
  await eventually(() => expect(names).toContain('localhost'));
});
