import 'reflect-metadata';
import { SpiffeId } from '@keybound/spiffe';
import { accessPolicy, TestCa, workloadId, workloadIdentity } from '@keybound/testing';
import { HOUR, MINUTE, SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { Policy } from '../policy/policy.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { decideToken } from './decide-token.js';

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
const [CART, WEB, GATEWAY, PAYMENTS] = ['shop/cart', 'shop/web', 'edge/gateway', 'billing/payments'].map((name) =>
  workloadId(name),
);
const [ADA, BOB, FOREIGN] = ['https://idp.example#ada', 'https://idp.example#bob', 'spiffe://partner.example/job'];
const [cart, forged] = [await callerOf(CART), await callerOf(CART, await TestCa.create())];
const SETTINGS = { trustDomain, tokenTtl: 5 * MINUTE, maxTokenTtl: HOUR, allowDnsName: [], serverName: [] };
const RESOURCES = [
  ...['shop/cart', 'shop/web', 'edge/gateway'].map((name) => workloadIdentity(name)),
  unscoped('OAuthClient', 'app', {}),
  accessPolicy(
    'billing/payments',
    {},
    {
      allow: [
        { from: CART, scopes: ['read', 'charge'] },
        { from: FOREIGN, scopes: ['read'] },
        { from: GATEWAY, scopes: ['refund'], onBehalfOf: [WEB, ADA] },
        { client: 'app', scopes: ['read'], onBehalfOf: [ADA] },
      ],
    },
  ),
];

/** Each row changes a scene in which shop/cart asks for all that it may have at billing/payments. */
function decide({ put = [], settings, keyExpiresAt = Infinity, ...request }) {
  const index = new ResourceIndex(SETTINGS);
  const policy = new Policy({ ...SETTINGS, ...settings }, index, new RevocationIndex(index));
  for (const resource of [...RESOURCES, ...put]) index.put(resource, { source: 'admin', lineage: '' });
  const asked = { client: id(CART), audience: id(PAYMENTS), scopes: 'all', ...request };
  return decideToken({ policy, bundle: ca.bundle, keyExpiresAt }, asked, NOW);
}

const secondPolicy = (allow, spec) => ({
  put: [{ ...accessPolicy('billing/payments', allow, spec), metadata: { namespace: 'billing', name: 'second' } }],
});
const exchange = (subjectToken, subject = WEB) => ({
  client: id(GATEWAY),
  subject,
  subjectToken: { actors: [], expiresAt: NOW + HOUR, ...subjectToken },
});
const user = { client: 'app', subject: ADA };
const banned = (name) => ({ put: [revocation(name.startsWith('https:') ? { user: name } : { spiffeId: name })] });
const federated = { put: [unscoped('FederatedTrustDomain', 'partner', { trustDomain: 'partner.example' })] };
const LONG_SCOPES = Array.from({ length: 24 }, (_, n) => `${n}`.padEnd(128, 'x'));

test.each([
  ['all that policy allows', { caller: cart }, 'read charge', 300],
  ['the scopes that are named, once each', { scopes: ['charge', 'charge'] }, 'charge', 300],
  ['no scope for an empty list', { scopes: [] }, '', 300],
  [
    'the scopes of all rules, for the shortest lifetime',
    secondPolicy({ 'spiffe://example.org/ns/shop/*': ['list'] }, { tokenTtl: '1m' }),
    'read charge list',
    60,
  ],
  ['no more than the maximum', { settings: { maxTokenTtl: MINUTE } }, 'read charge', 60],
  ["no longer than the client's credential", { validUntil: NOW + 10.5 * SECOND }, 'read charge', 10],
  ['no longer than the key', { keyExpiresAt: NOW + SECOND }, 'read charge', 1],
  ["a federated domain's workload", { ...federated, client: id(FOREIGN) }, 'read', 300],
  ['an exchange for a workload', exchange(), 'refund', 300],
  ['an exchange for a user', exchange({}, ADA), 'refund', 300],
  ['an exchange that adds the fourth actor', exchange({ actors: [CART, BOB, CART] }), 'refund', 300],
  ['no longer than the subject token', exchange({ expiresAt: NOW + 20 * SECOND }), 'refund', 20],
  ["a user's token", user, 'read', 300],
  ['the most that any user could get, before the sign-in', { client: 'app' }, 'read', 300],
])('grants %s', (_, scene, scope, seconds) => {
  const { scopes, iat, exp } = decide(scene);
  expect([scopes.join(' '), iat, exp - iat]).toEqual([scope, NOW / SECOND, seconds]);
});

test.each([
  ['a client without an identity', { client: id('shop/gone') }, 'unknown_identity', 'no WorkloadIdentity'],
  ['a client of an unknown domain', { client: id(FOREIGN) }, 'unknown_identity', 'no FederatedTrustDomain'],
  ['a banned client', banned(CART), 'revoked', 'is banned'],
  ['a client under a dropped root', { caller: forged }, 'unavailable', 'just been dropped'],
  ['a client that no rule names', { client: id(WEB) }, 'invalid_target', 'try "keybound explain"'],
  [
    'that client, without telling it of a ban',
    { client: id(WEB), ...banned(PAYMENTS) },
    'invalid_target',
    'no AccessPolicy',
  ],
  ['a banned audience', banned(PAYMENTS), 'invalid_target', 'is banned'],
  ["an unknown domain's audience", { audience: id(FOREIGN) }, 'invalid_target', 'if you did not mean example.org'],
  ["a federated domain's audience", { ...federated, audience: id(FOREIGN) }, 'invalid_target', 'partner.example; ask'],
  ['one scope too many', { scopes: ['read', 'refund'] }, 'invalid_scope', 'only these scopes: read charge'],
  ['scopes too long for a header', secondPolicy({ 'shop/cart': LONG_SCOPES }), 'invalid_scope', 'ask for fewer'],
  ['a credential in its last second', { validUntil: NOW + 999 }, 'unavailable', 'about to expire'],
  ['a key that has expired', { keyExpiresAt: NOW }, 'unavailable', 'about to expire'],
  ["a delegate's own call", { client: id(GATEWAY) }, 'invalid_target', 'only for acting for others'],
  ['an exchange under a direct rule', { ...exchange(), client: id(CART) }, 'invalid_target', 'have no onBehalfOf'],
  ['an exchange for another subject', exchange({}, BOB), 'invalid_target', `on behalf of ${BOB}`],
  ['a banned subject', { ...exchange(), ...banned(WEB) }, 'invalid_subject_token', 'is banned'],
  ['a banned outside actor', { ...exchange({ actors: [BOB] }), ...banned(BOB) }, 'invalid_subject_token', 'is banned'],
  [
    'an actor that is gone',
    exchange({ actors: [workloadId('shop/gone')] }),
    'invalid_subject_token',
    'no WorkloadIdentity',
  ],
  ['a fifth actor', exchange({ actors: [CART, BOB, CART, BOB] }), 'invalid_subject_token', 'at most 4 actors'],
  ['a subject token that has just expired', exchange({ expiresAt: NOW + 999 }), 'invalid_subject_token', 'has expired'],
  ['an unknown OAuthClient', { ...user, client: 'other' }, 'unknown_identity', 'no OAuthClient'],
  ['a user whom no rule names', { ...user, subject: BOB }, 'invalid_target', 'lets the client app call'],
  ['a banned user', { ...user, ...banned(ADA) }, 'revoked', 'is banned'],
  ["a user with a workload's name", { ...user, subject: CART }, 'not_permitted', 'a user is named'],
  ["a workload's scope for a user", { ...user, scopes: ['charge'] }, 'invalid_scope', 'only these scopes: read'],
])('refuses %s', (_, scene, reason, words) => {
  expect(() => decide(scene)).toThrow(expect.objectContaining({ reason, message: expect.stringContaining(words) }));
});
