import { digestOf, RevocationList, WatchTrustResponse } from '@keybound/protocol';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Broadcast } from './broadcast.js';

function setUp(count = 0) {
  const revoked = new Set(Array.from({ length: count }, (_, index) => digestOf.jti(`old ${index}`)));
  const policy = new Map();
  const state = { issuerUrl: 'first', ageMs: 0 };
  const broadcast = new Broadcast({
    trust: () => ({ issuerUrl: state.issuerUrl, bundle: undefined, tokenJwks: '', federatedBundles: [] }),
    revocations: { digests: revoked, has: (digest) => revoked.has(digest) },
    policy,
    ageMs: () => state.ageMs,
  });
  const toggle = (digest) => {
    if (!revoked.delete(digest)) revoked.add(digest);
    broadcast.note(digest);
  };
  const join = (heartbeatSeconds = 0) => {
    const reader = { writableNeedDrain: false, sent: [], write: (message) => reader.sent.push(message) };
    broadcast.add(reader, heartbeatSeconds);
    return reader;
  };
  return { broadcast, revoked, policy, state, toggle, join };
}
const decoded = ({ sent }) => sent.map((bytes) => WatchTrustResponse.decode(bytes));

test('with 10,000 entries, a change is a few bytes, encoded once for all readers', () => {
  const { broadcast, toggle, join } = setUp(10_000);
  const readers = Array.from({ length: 100 }, () => join());
  toggle(digestOf.jti('new'));
  broadcast.flush();
  const [delta, ...others] = new Set(readers.map(({ sent }) => sent[1]));
  expect(others).toEqual([]);
  expect(delta.length).toBeLessThan(32);
  expect(readers[0].sent[0].length).toBeLessThan(161_000);
});

test('nothing piles up for a slow reader, which gets no heartbeat until it has had a snapshot', () => {
  const { broadcast, state, toggle, join } = setUp();
  const reader = join(1);
  reader.writableNeedDrain = true;
  for (const jti of 'abc') {
    toggle(digestOf.jti(jti));
    broadcast.beat();
  }
  reader.writableNeedDrain = false;
  broadcast.beat();
  expect(reader.sent).toHaveLength(1);
  state.ageMs = 7;
  broadcast.catchUp(reader);
  broadcast.beat();
  expect(decoded(reader).slice(1)).toMatchObject([
    { trust: undefined, revocations: { snapshot: true, added: { length: 48 } }, ageMs: 7 },
    { trust: undefined, revocations: undefined, ageMs: 7 },
  ]);
});

test('whenever readers join, stall and resume, they end with what the issuer has', () => {
  const digests = ['a', 'b', 'c'].map(digestOf.jti);
  const action = fc.constantFrom('toggle', 'trust', 'flush', 'join', 'stall', 'resume');
  const property = fc.property(fc.array(fc.tuple(action, fc.nat(2)), { maxLength: 40, size: 'max' }), (steps) => {
    const { broadcast, revoked, state, toggle, join } = setUp();
    const readers = [join(), join(), join()];
    const resume = (reader) => broadcast.catchUp(Object.assign(reader, { writableNeedDrain: false }));
    const actions = {
      toggle: (which) => toggle(digests[which]),
      trust: () => ((state.issuerUrl += '!'), broadcast.note('trust')),
      flush: () => broadcast.flush(),
      join: (which) => (readers[which] = join()),
      stall: (which) => (readers[which].writableNeedDrain = true),
      resume: (which) => resume(readers[which]),
    };
    for (const [name, which] of steps) actions[name](which);
    broadcast.flush();
    for (const reader of readers) {
      resume(reader);
      const list = new RevocationList();
      for (const message of decoded(reader)) list.accept(message);
      expect(digests.map((digest) => list.hasAny([digest]))).toEqual(digests.map((digest) => revoked.has(digest)));
      expect(decoded(reader).findLast(({ trust }) => trust).trust.issuerUrl).toBe(state.issuerUrl);
    }
  });
  fc.assert(property, { seed: 7009, numRuns: 300 });
});
