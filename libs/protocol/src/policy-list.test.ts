import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { encodeEntries, encodeRule, policyDigestOf } from './policy-entries.js';
import { RevocationList } from './revocation-list.js';

const [SERVICE, CART] = ['spiffe://example.org/payments', 'spiffe://example.org/cart'];
const claims = { aud: SERVICE, sub: CART, client_id: CART, scope: 'read write' };
const revocations = { snapshot: true, added: Buffer.of(), removed: Buffer.of() };

function snapshot(scopes, ageMs = 0) {
  const body = { narrowed: true, rules: [encodeRule(SERVICE, CART, { scopes, onBehalfOf: undefined })] };
  const entries = encodeEntries([[policyDigestOf.rules(SERVICE, CART), body]]);
  return { revocations, policy: { snapshot: true, entries, removed: Buffer.of() }, ageMs };
}

function narrowedToRead() {
  const list = new RevocationList(Infinity, new FakeClock());
  list.accept(snapshot(['read']));
  return { list, lost: () => list.policy.standingOf(claims).lostScopes };
}

test('a replica that is behind gives no scope back until it has caught up', () => {
  const { list, lost } = narrowedToRead();
  list.accept(snapshot(['read', 'write'], 5000));
  expect(lost()).toEqual(['write']);
  list.accept({ revocations: undefined, ageMs: 0 });
  expect(lost()).toEqual([]);
});

test('an issuer that sends no changes of policy ends those of the one before', () => {
  const { list, lost } = narrowedToRead();
  expect(lost()).toEqual(['write']);
  list.accept({ revocations, ageMs: 0 });
  expect(lost()).toEqual([]);
});

test('a list that was restored keeps its age, and gives way at once to an issuer that knows more', () => {
  const list = new RevocationList(Infinity, new FakeClock());
  list.restore({ ...narrowedToRead().list.snapshot(), ageMs: 60_000 });
  expect([list.ageMs, list.policy.standingOf(claims).lostScopes]).toEqual([60_000, ['write']]);
  list.accept(snapshot(['read', 'write'], 200));
  expect([list.ageMs, list.policy.standingOf(claims).lostScopes]).toEqual([200, []]);
});
