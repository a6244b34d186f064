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
