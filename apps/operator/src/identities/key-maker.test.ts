import { eventually } from '@keybound/testing';
import { expect, test } from 'vitest';
import { KeyMaker, keyTypeOf, wantedKeyType } from './key-maker.js';

const RSA = 'RSA-2048';

test.each([
  [undefined, 'ECDSA-256'],
  [{ algorithm: 'ECDSA', size: 384 }, 'ECDSA-384'],
  [{ algorithm: 'Ed25519' }, 'Ed25519'],
  [{ algorithm: 'RSA' }, RSA],
])('the key for %j is read back as %s', async (privateKey, type) => {
  const keys = new KeyMaker();
  expect(wantedKeyType({ privateKey })).toBe(type);
  expect(await eventually(async () => keyTypeOf((await keys.keyFor({ name: 'a' }, type)).publicKey))).toBe(type);
});

test('namespaces take turns at RSA keys, and nobody waits for one', async () => {
  const keys = new KeyMaker();
  const made = [];
  keys.onMade((key) => made.push(key));
  const ask = (key, type = RSA) => keys.keyFor({ namespace: key.split('/')[0], name: key.split('/')[1] }, type);
  const first = ['greedy/1', 'greedy/2', 'greedy/3', 'greedy/4', 'modest/1', 'greedy/2'].map((key) => ask(key));
  keys.forget('greedy/3');
  expect(new Set(await Promise.all(first))).toEqual(new Set([undefined]));
  await eventually(() => expect(made).toEqual(['greedy/1', 'modest/1', 'greedy/2', 'greedy/4']), 25_000);

  const pair = await ask('modest/1');
  expect(keyTypeOf(pair.publicKey)).toBe(RSA);
  expect(keyTypeOf((await ask('modest/1', 'ECDSA-256')).publicKey)).toBe('ECDSA-256');
  expect(await ask('modest/1')).toBe(pair);
});
