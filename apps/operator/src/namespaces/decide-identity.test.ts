import { parseClusterIdentity, parseDerivedIdentity } from '@keybound/resources';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decideIdentity } from './decide-identity.js';

const MESH = { matchLabels: { mesh: 'on' } };
const source = (name, namespaceSelector = MESH, ttl) => parseClusterIdentity(name, { namespaceSelector, ttl }).resource;
const by = (selector) => ({ clusterIdentities: [source('teams', selector)] });
const where = (key, operator, values) => by({ matchExpressions: [{ key, operator, values }] });
const beside = (reason, { resource = {}, spiffeId } = {}) => ({
  explicit: [{ resource, status: { spiffeId, conditions: reason && [{ reason }] } }],
});

/** Each row changes a scene in which one resource selects the namespace of shop/cart. */
const decide = (scene) =>
  decideIdentity({
    namespace: { name: 'shop', labels: { mesh: 'on', tier: 'web', blank: '' } },
    ownNamespace: 'keybound-system',
    account: 'cart',
    explicit: [],
    ...by(MESH),
    ...scene,
  });

test.each([
  ['a label', {}],
  ['an empty label', by({ matchLabels: { blank: '' } })],
  ['In', where('tier', 'In', ['db', 'web'])],
  ['NotIn', where('tier', 'NotIn', ['db'])],
  ['NotIn, without the label', where('zone', 'NotIn', [''])],
  ['Exists', where('blank', 'Exists')],
  ['DoesNotExist', where('constructor', 'DoesNotExist')],
  ['an explicit identity that is in force', beside('InForce', { spiffeId: 'id' })],
  ['an explicit identity that the issuer has yet to see', beside(undefined)],
  ['an explicit identity that waits for the issuer', beside('IssuerUnavailable')],
  ['an explicit identity of which only the Secret was refused', beside('IssuerRefused', { spiffeId: 'id' })],
])('gives an identity with %s', (_, scene) => {
  expect(decide(scene)).toMatchObject({
    metadata: { name: 'derived:cart', namespace: 'shop', derivedFrom: 'teams' },
    spec: { serviceAccountName: 'cart' },
  });
});

test.each([
  ['no resource', { clusterIdentities: [] }],
  ['no namespace', { namespace: undefined }],
  ['no account', { account: undefined }],
  ['no labels', { namespace: { name: 'shop' } }],
  ["Keybound's own namespace", { ownNamespace: 'shop' }],
  ['another value', by({ matchLabels: { mesh: 'off' } })],
  ['one label of two', by({ matchLabels: { mesh: 'on', zone: '' } })],
  ['the labels but not the expressions', by({ ...MESH, matchExpressions: [{ key: 'zone', operator: 'Exists' }] })],
  ['In', where('tier', 'In', ['db'])],
  ['In, without the label', where('zone', 'In', [''])],
  ['NotIn', where('tier', 'NotIn', ['db', 'web'])],
  ['Exists', where('constructor', 'Exists')],
  ['DoesNotExist', where('blank', 'DoesNotExist')],
  ['an explicit identity that has just turned invalid', beside('InForce', { resource: null, spiffeId: 'id' })],
  ['an explicit identity that was invalid, and is not in force yet', beside('Invalid')],
  ['an explicit identity in conflict', beside('Conflict')],
  ['an explicit identity that the issuer refused', beside('IssuerRefused')],
])('gives none with %s', (_, scene) => {
  expect(decide(scene)).toBeUndefined();
});

test('the shortest ttl counts, then the name, in whatever order the resources are listed', () => {
  const MINUTES = { '90s': 1.5, '60m': 60, '1h': 60, '1d': 1440, undefined: Infinity };
  const resource = fc.record({
    name: fc.stringMatching(/^[a-c]{1,3}$/),
    ttl: fc.constantFrom('90s', '60m', '1h', '1d', undefined),
    mesh: fc.constantFrom('on', 'off'),
  });
  fc.assert(
    fc.property(fc.uniqueArray(resource, { selector: ({ name }) => name }), (all) => {
      const clusterIdentities = all.map(({ name, mesh, ttl }) => source(name, { matchLabels: { mesh } }, ttl));
      const matching = all.filter(({ mesh }) => mesh === 'on');
      const least = Math.min(...matching.map(({ ttl }) => MINUTES[ttl]));
      const [name] = matching.flatMap(({ name, ttl }) => (MINUTES[ttl] === least ? name : [])).sort();
      const identity = decide({ clusterIdentities });
      expect(identity?.metadata.derivedFrom).toBe(name);
      expect(identity?.spec.ttl).toBe(all.find((one) => one.name === name)?.ttl);
      expect(decide({ clusterIdentities: clusterIdentities.toReversed() })).toEqual(identity);
    }),
  );
});

// Were the texts to differ, each comparison with the issuer would send every identity again.
test.each([
  ['a'.repeat(253), '1h'],
  ['build.bot', undefined],
])('the issuer reads the identity of %s back to the same text', (account, ttl) => {
  const json = JSON.stringify(decide({ account, clusterIdentities: [source('teams', MESH, ttl)] }));
  expect(json).toContain(account);
  expect(JSON.stringify(parseDerivedIdentity(JSON.parse(json)))).toBe(json);
});
