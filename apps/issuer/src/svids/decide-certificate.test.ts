import 'reflect-metadata';
import { keyOf } from '@keybound/resources';
import { SpiffeId } from '@keybound/spiffe';
import { TestCa, workloadId, workloadIdentity } from '@keybound/testing';
import { DAY, HOUR, MINUTE, SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { Policy } from '../policy/policy.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { LOCAL_CALLER } from '../request/caller.js';
import { decideCertificate } from './decide-certificate.js';

const ca = await TestCa.create();
const { trustDomain } = ca.bundle;
const id = (workload) => SpiffeId.parse(workload.includes(':') ? workload : workloadId(workload));
const unscoped = (kind, name, spec) => ({ kind, metadata: { namespace: '', name }, spec });
const revocation = (spec) => unscoped('Revocation', 'gone', spec);
const callerOf = async (workload, from = ca) => {
  const { svid } = await from.issue(id(workload).toString());
  return { kind: 'svid', name: svid.id.toString(), svid, validUntil: svid.notAfter };
};

const NOW = Date.UTC(2030, 0, 1);
const [OPERATOR, ISSUER] = [SpiffeId.ofOperator(trustDomain), SpiffeId.ofIssuer(trustDomain)];
const [admin, cart, operator] = await Promise.all(
  ['ops/admin', 'shop/cart', `${OPERATOR}`].map((name) => callerOf(name)),
);
const forgedAdmin = await callerOf('ops/admin', await TestCa.create());
const NAMES = ['cart.shop.svc', 'basket.shop.svc'];
const SETTINGS = {
  trustDomain,
  svidTtl: HOUR,
  maxSvidTtl: DAY,
  adminId: [id('ops/admin')],
  operatorServiceAccount: { namespace: 'keybound', name: 'operator' },
  allowDnsName: [],
  serverName: [],
  clusterDomain: 'cluster.local',
};

/** Each row changes a scene in which shop/cart, one of the cluster's, proves its service account. */
function decide({ put = [], remove = [], settings, signer, source = 'cluster', evidence, ...request }) {
  const index = new ResourceIndex(SETTINGS);
  const policy = new Policy({ ...SETTINGS, ...settings }, index, new RevocationIndex(index));
  const resources = [
    workloadIdentity('shop/cart', { ttl: '2h', dnsNames: NAMES }),
    workloadIdentity('ops/admin'),
    ...put,
  ];
  for (const resource of resources) index.put(resource, { source, lineage: 'first' });
  for (const workload of remove) index.delete(keyOf(workloadIdentity(workload)));
  const valid = { notBefore: NOW, notAfter: NOW + DAY, exclusionOf: () => undefined };
  const attestation = { id: id('shop/cart'), by: 'service_account', ...evidence };
  return decideCertificate(
    { policy, bundle: ca.bundle, signer: { ...valid, ...signer } },
    { attestation, ...request },
    NOW,
  );
}

const derived = (workload) => {
  const identity = workloadIdentity(workload, { ttl: '3h' });
  return { ...identity, metadata: { ...identity.metadata, name: `derived:${identity.metadata.name}` } };
};
const onlyDerived = (workload) => ({ put: [derived(workload)], remove: [workload], evidence: { id: id(workload) } });
const byAdmin = { evidence: { by: 'admin' }, caller: admin };
const byOperator = { evidence: { by: 'operator' }, caller: operator };
const byIssuer = { evidence: { id: ISSUER, by: 'issuer' }, hosts: ['localhost'], ttlMs: 3 * DAY };
const joining = { evidence: { by: 'join_token', lineage: 'first' } };
const renewing = { evidence: { by: 'renewal', lineage: 'first' }, caller: cart };
const cartWith = (spec) => ({ put: [workloadIdentity('shop/cart', spec)] });
const revoked = ({ svid }) => ({ put: [revocation({ serial: svid.serial })] });
const excluding = (excluded) => ({ signer: { exclusionOf: (name) => (name === excluded ? 'not ours' : undefined) } });

test.each([
  ['a service account', {}, {}],
  ['a join token', joining, {}],
  ['a renewal', renewing, {}],
  ['an administrator', byAdmin, {}],
  ['the admin socket', { ...byAdmin, caller: LOCAL_CALLER }, {}],
  ['the operator', byOperator, {}],
  ['a proof from a holder whose last certificate is revoked', { caller: cart, ...revoked(cart) }, {}],
  ['an order that names its own ID', { requestedId: id('shop/cart') }, {}],
  ['an order that names other hosts', { hosts: ['bank.example'] }, {}],
  ['the shortest lifetime', { ttlMs: 5 * SECOND }, { ttlMs: 5 * SECOND }],
  ['a derived identity', onlyDerived('shop/cart'), { ttlMs: 3 * HOUR, hosts: [] }],
  ['an explicit identity beside a derived one', { put: [derived('shop/cart')] }, {}],
  [
    "the operator, for an administrator's override",
    { ...byOperator, source: 'admin', put: [derived('shop/cart')] },
    {},
  ],
  ['an identity that asks for nothing', cartWith({}), { ttlMs: HOUR, hosts: [] }],
  ['a maximum that was lowered since', { settings: { maxSvidTtl: MINUTE } }, { ttlMs: MINUTE }],
  ["a name that has become the issuer's", { settings: { serverName: [NAMES[0]] } }, { hosts: [NAMES[1]] }],
  ['a name that the CA excludes', excluding(NAMES[0]), { hosts: [NAMES[1]], exclusions: ['not ours'] }],
  ["the operator's own ID", { evidence: { id: OPERATOR } }, { ttlMs: HOUR, hosts: [] }],
  ["the issuer's own ID", byIssuer, { ttlMs: 3 * DAY, hosts: ['localhost'] }],
  ['a pod that allows less', { ...byOperator, maxSpanMs: HOUR }, { ttlMs: 59 * MINUTE }],
  [
    'a pod with a short ttl',
    { ...byOperator, ...cartWith({ ttl: '1m', dnsNames: NAMES }), maxSpanMs: DAY },
    { ttlMs: 59 * MINUTE },
  ],
])('grants %s', (_, scene, terms) => {
  expect(decide(scene)).toEqual({ ttlMs: 2 * HOUR, hosts: NAMES, exclusions: [], ...terms });
});

test.each([
  ["another's ID", { requestedId: id('ops/admin') }, 'not_permitted', 'cannot obtain an SVID for'],
  ['an ID without an identity', { remove: ['shop/cart'] }, 'unknown_identity', 'apply one in namespace shop'],
  ['an admin ID with only a derived identity', onlyDerived('ops/admin'), 'unknown_identity', 'apply one'],
  ["a derived identity in the operator's namespace", onlyDerived('keybound/issuer'), 'unknown_identity', 'apply one'],
  ['a banned ID', { put: [revocation({ spiffeId: cart.name })] }, 'revoked', 'is banned'],
  [
    'a banned ID for an administrator',
    { ...byAdmin, put: [revocation({ spiffeId: cart.name })] },
    'revoked',
    'is banned',
  ],
  [
    "a deleted identity's join token",
    { evidence: { by: 'join_token', lineage: 'earlier' } },
    'not_renewable',
    'deleted since',
  ],
  [
    'the renewal of a certificate that has just been revoked',
    { ...renewing, ...revoked(cart) },
    'revoked',
    'is revoked',
  ],
  [
    'an administrator whose identity is gone',
    { ...byAdmin, remove: ['ops/admin'] },
    'unknown_identity',
    'ns/ops/sa/admin',
  ],
  ['an administrator who has just been revoked', { ...byAdmin, ...revoked(admin) }, 'revoked', 'is revoked'],
  ['an administrator under a dropped root', { ...byAdmin, caller: forgedAdmin }, 'unavailable', 'just been dropped'],
  ['a workload as administrator', { ...byAdmin, caller: cart }, 'not_permitted', '--admin-id'],
  ['nobody as administrator', { ...byAdmin, caller: undefined }, 'unauthenticated', 'needs a caller'],
  [
    "the issuer's ID for an administrator",
    { caller: admin, evidence: { by: 'admin', id: ISSUER } },
    'unknown_identity',
    'IDs here',
  ],
  ['a workload as operator', { ...byOperator, caller: cart }, 'not_permitted', '--operator-service-account'],
  ['an operator that has just been revoked', { ...byOperator, ...revoked(operator) }, 'revoked', 'is revoked'],
  [
    "an administrator's identity for the operator",
    { ...byOperator, source: 'admin' },
    'not_permitted',
    "not one of the cluster's",
  ],
  ['too short a lifetime', { ttlMs: 4 * SECOND }, 'invalid_request', "from 5s to the WorkloadIdentity's 2h"],
  ['too long a lifetime', { ttlMs: 2 * HOUR + SECOND }, 'invalid_request', 'the lifetime must be'],
  [
    'a pod that allows under an hour',
    { ...byOperator, maxSpanMs: HOUR - SECOND },
    'invalid_request',
    'at least an hour',
  ],
  [
    'a pod under a low maximum',
    { ...byOperator, maxSpanMs: DAY, settings: { maxSvidTtl: MINUTE } },
    'invalid_request',
    '--max-svid-ttl',
  ],
  ['a CA in its last second', { signer: { notAfter: NOW + SECOND } }, 'unavailable', 'has expired'],
  ['a CA that is not valid yet', { signer: { notBefore: NOW + 1 } }, 'unavailable', 'not valid until 2030-01-01'],
  [
    'the issuer itself under such a CA',
    { ...byIssuer, signer: { notBefore: NOW + DAY } },
    'unavailable',
    'not valid until',
  ],
])('refuses %s', (_, scene, reason, words) => {
  expect(() => decide(scene)).toThrow(expect.objectContaining({ reason, message: expect.stringContaining(words) }));
});
