import { chmodSync } from 'node:fs';
import { dirname } from 'node:path';
import { eventually, TestPostgres, workloadIdentity, WrongClock } from '@keybound/testing';
import { DAY, HOUR } from '@keybound/timing';
import { expect, onTestFinished, test } from 'vitest';
import { SHOP } from '../lifecycle/replica-support.js';
import { becomes, PATIENCE_MS, startIssuer, unavailable } from './storage-scene.js';

test('a replica with a wrong date is unready and changes nothing, at start and later, and recovers', async () => {
  const postgres = await TestPostgres.start();
  onTestFinished(() => postgres.stop());
  const url = await postgres.createDatabase();
  const right = await startIssuer(postgres.replica(url));
  await right.apply(...SHOP);
  const { credential } = await right.mint('shop/checkout');
  await right.joinToken('shop/checkout');
  const tables = ['authority', 'authority_keys', 'resources', 'join_tokens', 'issuances'];
  const stored = () =>
    postgres.sql(url, `${tables.map((name) => `SELECT t::text FROM ${name} t`).join(' UNION ')} ORDER BY 1`);

  const clock = new WrongClock(366 * DAY);
  const before = await stored();
  const wrong = await startIssuer({ env: { ...postgres.replica(url).env, ...clock.env } });
  await becomes(wrong, 'unable', "ahead of the database's");
  await expect(wrong.mint('shop/checkout')).rejects.toMatchObject({ code: 'unavailable' });
  await expect(wrong.joinToken('shop/checkout')).rejects.toMatchObject(unavailable('clock'));
  await expect(wrong.apply(workloadIdentity('shop/cart'))).rejects.toMatchObject(unavailable('clock'));
  expect(await stored()).toEqual(before);
  await expect(right.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);

  const recovers = async () => {
    clock.set(0);
    await becomes(wrong, 'healthy');
    await expect(wrong.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);
    await expect(wrong.mint('shop/checkout')).resolves.toHaveProperty('credential');
  };
  await recovers();
  clock.set(-2 * HOUR);
  await becomes(wrong, 'unable', "behind the database's");
  await expect(wrong.mint('shop/checkout')).rejects.toMatchObject({ code: 'unavailable' });
  await recovers();
});

test("a leap of the database's own clock leaves running replicas serving", async () => {
  const [postgres, clock] = [await TestPostgres.start(), new WrongClock()];
  onTestFinished(() => postgres.stop());
  await postgres.stop();
  // The server runs as another user.
  chmodSync(dirname(clock.env.FAKETIME_TIMESTAMP_FILE), 0o755);
  await postgres.start({}, clock.env);
  const issuer = await startIssuer(postgres.replica(await postgres.createDatabase()));
  await issuer.apply(...SHOP);

  clock.set(2 * HOUR);
  await becomes(issuer, 'degraded', 'has kept time');
  const { credential } = await eventually(() => issuer.mint('shop/checkout'), PATIENCE_MS);
  await expect(issuer.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);
  clock.set(0);
  await becomes(issuer, 'healthy');
});
