import { expect, test } from 'vitest';
import { parseDerivedIdentity } from './derived-identity.js';
import { API_VERSION } from './kinds.js';
import { parseClusterIdentity, parseResource } from './resource.js';

const MESH = { matchLabels: { 'example.org/mesh': 'on' } };
const where = (key, operator, values) => ({ matchExpressions: [{ key, operator, values }] });
const many = Object.fromEntries(Array.from({ length: 65 }, (_, n) => [`k${n}`, '']));

test.each([
  [undefined, '', 'is required'],
  [{}, '', 'for every namespace, write'],
  [{ matchLabels: {} }, '.matchLabels', 'must have a label'],
  [{ matchLabels: many }, '.matchLabels', 'at most 64'],
  [{ matchLabels: { team: null } }, '.matchLabels.team', 'has no value'],
  [{ matchLabels: { team: 'a b' } }, '.matchLabels.team', 'must be letters'],
  [{ matchLabels: { 'a/b/c': 'x' } }, '.matchLabels["a/b/c"]', 'must be the key of a label'],
  [{ ...MESH, matchExpressions: [] }, '.matchExpressions', '1 item'],
  [{ ...MESH, matchExpression: [] }, '.matchExpression', 'did you mean "matchExpressions"'],
  [where('', 'DoesNotExist'), '.matchExpressions[0].key', 'must be the key of a label'],
  [where('/team', 'DoesNotExist'), '.matchExpressions[0].key', 'must be the key of a label'],
  [where('team', 'NotIn', []), '.matchExpressions[0]', 'must have values'],
  [where('team', 'Exists', ['a']), '.matchExpressions[0]', 'none with Exists'],
  [where('team', 'notin', ['a']), '.matchExpressions[0].operator', 'NotIn'],
])('the selector %j is refused', (namespaceSelector, field, words) => {
  expect(parseClusterIdentity('teams', { namespaceSelector }).problems).toEqual([
    { field: `spec.namespaceSelector${field}`, message: expect.stringContaining(words) },
  ]);
});

test('the kind is not one for "keybound apply"', () => {
  const [kind, metadata, spec] = ['ClusterWorkloadIdentity', { name: 'teams' }, { namespaceSelector: MESH }];
  expect(parseClusterIdentity('teams', spec)).toEqual({ resource: { kind, metadata, spec } });
  expect(parseResource({ apiVersion: API_VERSION, kind, metadata, spec }).problems).toEqual([
    { field: 'kind', message: expect.stringContaining('apply it with kubectl') },
  ]);
});

test('a derived identity is named for its account, has no DNS names, and cannot be written by a user', () => {
  const metadata = { name: 'derived:cart', namespace: 'shop', derivedFrom: 'teams' };
  const good = { apiVersion: API_VERSION, kind: 'WorkloadIdentity', metadata, spec: { serviceAccountName: 'cart' } };
  expect(parseDerivedIdentity(good)).toEqual(good);
  expect(parseDerivedIdentity({ ...good, spec: { serviceAccountName: 'web' } })).toBeUndefined();
  expect(parseDerivedIdentity({ ...good, spec: { ...good.spec, dnsNames: ['a.shop.svc'] } })).toBeUndefined();
  expect(parseResource({ ...good, metadata: { name: metadata.name } }).problems).toMatchObject([
    { field: 'metadata.name' },
  ]);
});
