import { ClusterServiceService as Cluster } from '@keybound/protocol';
import { workloadIdentity } from '@keybound/testing';
import { expect, test } from 'vitest';
import { PolicySync } from './policy-sync.js';

const KIND = 'WorkloadIdentity';
const guard = { allowsRemoving: async () => true, forget: () => undefined };

test('a resource that was deleted and made again unseen goes to the issuer with its new uid', async () => {
  const sent = [];
  const call = async (_, { uid }) => (sent.push(uid), { inForce: true, problems: [], warnings: [] });
  const observed = { resource: { kind: 'OAuthClient' }, metadata: { uid: '' } };
  const controllers = { queue: () => new Set(), onTermEnd: () => undefined };
  const sync = new PolicySync(
    {},
    { onContact: () => undefined, call },
    { informers: {}, get: () => observed },
    controllers,
    guard,
  );
  for (observed.metadata.uid of ['first', 'first', 'second']) await sync.ensure('OAuthClient', 'budget');
  expect(sent).toEqual(['first', 'second']);
});

// On a real cluster the order of these steps is a race, which the operator usually wins.
test('removing what an earlier leader left wakes the conflicts of that namespace, which never wake each other', async () => {
  const queued = [];
  const issuer = {
    onContact: () => undefined,
    call: async (method) => (method === Cluster.putClusterResource ? { inForce: false, problems: [] } : {}),
  };
  const resources = {
    informers: { [KIND]: { onChange: () => undefined, get: () => undefined } },
    get: (_, key) => (key === 'shop/deleted' ? undefined : { resource: workloadIdentity(key) }),
  };
  const sync = new PolicySync({}, issuer, resources, { queue: () => new Set(), onTermEnd: () => undefined }, guard);
  sync.feed(KIND, { add: (key) => queued.push(key) });
  const wokenBy = async (...keys) => {
    queued.length = 0;
    for (const key of keys) await sync.ensure(KIND, key);
    return [...queued].sort();
  };

  const conflicts = ['shop/one', 'shop/two', 'billing/three'];
  await wokenBy(...conflicts);
  expect(await wokenBy(...conflicts)).toEqual([]);
  expect(await wokenBy('shop/deleted')).toEqual(['shop/one', 'shop/two']);
});

test('a removal that was held back is brought up by each comparison, and is then made', async () => {
  const [identity, methods, queued, jobs] = [workloadIdentity('shop/cart'), [], [], {}];
  const cluster = { observed: { resource: identity }, isHeld: true, json: '' };
  const call = async (method, { resourceJson }) => {
    methods.push(method);
    cluster.json = resourceJson ?? cluster.json;
    return { inForce: true, problems: [], warnings: [], resourcesJson: [cluster.json], nextPageToken: '' };
  };
  const resources = {
    informers: { [KIND]: { onChange() {}, get: () => cluster.observed } },
    get: () => cluster.observed,
  };
  const controllers = {
    queue: (_name, _needs, compare) => ((jobs.compare = compare), { add() {}, addAfter() {} }),
    onTermEnd() {},
  };
  const sync = new PolicySync({}, { onContact() {}, call }, resources, controllers, {
    ...guard,
    allowsRemoving: async () => !cluster.isHeld,
  });
  sync.feed(KIND, { add: (key) => queued.push(key) });
  await sync.ensure(KIND, 'shop/cart');
  cluster.observed = undefined;
  await sync.ensure(KIND, 'shop/cart');
  await jobs.compare();
  expect([queued, methods.includes(Cluster.removeClusterResource)]).toEqual([['shop/cart'], false]);
  cluster.isHeld = false;
  await sync.ensure(KIND, 'shop/cart');
  expect(methods.at(-1)).toBe(Cluster.removeClusterResource);
});
