import 'reflect-metadata';
import { Health } from '@keybound/daemon';
import { KINDS } from '@keybound/resources';
import { accessPolicy, FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { HOLD_MS, RemovalGuard } from './removal-guard.js';

const KIND = 'AccessPolicy';
const ALL = ['shop/a', 'shop/b', 'shop/c', 'shop/d'];

/** The issuer has every policy. `listed` are those of the list, and `real` those that the cluster gives by name. */
function setUp(listed, real = listed, others = []) {
  const [clock, health, copies, events] = [new FakeClock(), new Health(), new Set(listed), {}];
  const informer = {
    synced: true,
    get: (key) => copies.has(key) || undefined,
    through: async (key, request) => void ((await request) && copies.add(key)),
    onList: (listener) => (events.list = listener),
    onDelete: (listener) => (events.delete = listener),
  };
  const idle = { onList() {}, onDelete() {} };
  const informers = Object.fromEntries(Object.keys(KINDS).map((kind) => [kind, kind === KIND ? informer : idle]));
  const client = { get: async (_, { namespace, name }) => real.includes(`${namespace}/${name}`) };
  const issuer = {
    call: async () => ({
      resourcesJson: [...ALL.map((key) => accessPolicy(key, {})), ...others].map((one) => JSON.stringify(one)),
      nextPageToken: '',
    }),
  };
  const guard = new RemovalGuard(
    clock,
    { warn() {} },
    client,
    issuer,
    { informers },
    { onTermEnd() {}, queue: (_name, _needs, add) => ({ add }) },
    health,
  );
  return { guard, clock, health, copies, events, allows: (key) => guard.allowsRemoving(KIND, key) };
}

test('a few that are missing from a list go once the cluster has confirmed it', async () => {
  expect(await setUp(['shop/a', 'shop/b']).allows('shop/c')).toBe(true);
});

test('one that the list lacked, and the cluster has, stays and is learnt', async () => {
  const { allows, copies } = setUp(ALL.slice(1), ALL);
  await expect(allows('shop/a')).rejects.toThrow('which the cluster has');
  expect(copies).toContain('shop/a');
});

test('most of a kind stays for a while, which further lists do not prolong', async () => {
  const { allows, clock, health, events } = setUp(['shop/a']);
  expect(await allows('shop/b')).toBe(false);
  expect(health.report().findings).toMatchObject([
    { state: 'degraded', cause: expect.stringContaining('lacks 3 resources') },
  ]);
  await clock.advance(HOLD_MS - 1);
  events.list();
  expect(await allows('shop/b')).toBe(false);
  await clock.advance(1);
  expect([await allows('shop/b'), health.report().findings]).toEqual([true, []]);
});

test('deletions that a watch has shown go at once, however many, even after another list', async () => {
  const { allows, copies, events } = setUp(ALL, []);
  copies.clear();
  ALL.forEach((key) => events.delete(key));
  events.list();
  expect(await Promise.all(ALL.map(allows))).toEqual(ALL.map(() => true));
});

test('identities that lose their ClusterWorkloadIdentity after a complete list go at once', async () => {
  const accounts = ['a', 'b', 'c'].map((name) => ({
    kind: 'WorkloadIdentity',
    metadata: { namespace: 'shop', name: `derived:${name}` },
  }));
  const { guard, events } = setUp(ALL, ALL, accounts);
  const coverage = { isOn: true };
  guard.guardDerived([], () => coverage.isOn);
  events.list();
  await new Promise(setImmediate);
  coverage.isOn = false;
  expect(await guard.allowsRemoving('WorkloadIdentity', 'shop/derived:a')).toBe(true);
});
