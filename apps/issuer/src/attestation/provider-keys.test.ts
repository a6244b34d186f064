import { generateKeyPair } from '@keybound/pki';
import { FakeClock } from '@keybound/testing';
import { DAY, MINUTE, SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { providerKeys } from './provider-keys.js';

const jwk = (await generateKeyPair()).publicKey.export({ format: 'jwk' });

function provider() {
  const state = { clock: new FakeClock(), kids: ['old'], fetches: 0 };
  const fetchKeys = async () => {
    state.fetches++;
    return { keys: state.kids.map((kid) => ({ ...jwk, kid })) };
  };
  const keys = providerKeys('https://ci.example', fetchKeys, state.clock);
  const find = (kid) =>
    keys({ alg: 'ES256', kid }).then(
      () => 'found',
      (error) => error.reason ?? 'unknown',
    );
  return Object.assign(state, { find });
}

test('learns of new and withdrawn keys in time, though the clock was a year ahead at the last fetch', async () => {
  const ci = provider();
  ci.clock.jump(366 * DAY);
  expect(await ci.find('old')).toBe('found');
  ci.clock.jump(-366 * DAY);
  ci.kids = ['old', 'new'];
  await ci.clock.advance(5 * SECOND);
  expect(await ci.find('new')).toBe('found');
  ci.kids = ['new'];
  await ci.clock.advance(10 * MINUTE);
  expect(await ci.find('old')).toBe('unknown');
});

test('asks once in five seconds, however many unknown keys it is shown, and whether or not the provider answers', async () => {
  const ci = provider();
  expect(await Promise.all(['a', 'b', 'old'].map(ci.find))).toEqual(['unknown', 'unknown', 'found']);
  expect([await ci.find('c'), ci.fetches]).toEqual(['unknown', 1]);
  ci.kids = undefined;
  await ci.clock.advance(5 * SECOND);
  expect([await ci.find('d'), await ci.find('e'), await ci.find('old')]).toEqual([
    'unavailable',
    'unavailable',
    'found',
  ]);
  expect(ci.fetches).toBe(2);
});
