import { TestRedis } from '@keybound/testing';
import { expect, onTestFinished, test } from 'vitest';
import { becomes, startIssuer } from './storage-scene.js';

test('an idle issuer is degraded while its Redis is away or may evict keys, and recovers by itself', async () => {
  const redis = await TestRedis.start();
  onTestFinished(() => redis.stop());
  const issuer = await startIssuer({ env: { KEYBOUND_REDIS_URL: redis.url } });
  await becomes(issuer, 'healthy');

  await redis.stop();
  await becomes(issuer, 'degraded', 'Redis cannot be reached');
  await redis.start(['--maxmemory', '100mb', '--maxmemory-policy', 'allkeys-lru']);
  await becomes(issuer, 'degraded', 'set its maxmemory-policy to noeviction');
  await redis.command('CONFIG', 'SET', 'maxmemory-policy', 'noeviction');
  await becomes(issuer, 'healthy');
  expect(await issuer.stop()).toMatchObject({ status: 0 });
});
