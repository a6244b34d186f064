import { expect, test } from 'vitest';
import { droppedFields } from './dropped-fields.js';
import { API_VERSION } from './kinds.js';
import { parseResource } from './resource.js';

const from = 'spiffe://example.org/ns/shop/sa/cart';
const policy = (rule, spec = {}) => ({ serviceAccountName: 'a', allow: [{ from, ...rule }], ...spec });
const provider = (rule, spec = {}) => ({
  issuerUrl: 'https://ci.example.com',
  audience: 'a',
  rules: [{ claims: { repository: 'acme/shop' }, namespace: 'ci', serviceAccountName: 'a', ...rule }],
  ...spec,
});
const identity = (spec) => ({ serviceAccountName: 'a', ...spec });
const partner = (spec) => ({
  trustDomain: 'partner.example',
  bundleEndpointUrl: 'https://partner.example',
  bundleEndpointProfile: 'https_web',
  ...spec,
});

const annotated = (text) => ({ annotations: { 'kubectl.kubernetes.io/last-applied-configuration': text } });
const withoutNulls = (spec) => JSON.parse(JSON.stringify(spec, (_, value) => value ?? undefined));
const dropped = (kind, applied, spec = withoutNulls(applied)) =>
  droppedFields(kind, { metadata: annotated(JSON.stringify({ kind, spec: applied })), spec }).map(({ field }) => field);

const RESTRICTIONS = [
  ['AccessPolicy', 'spec.allow[0].onBehalfOf', (value) => policy({ onBehalfOf: value })],
  ['AccessPolicy', 'spec.tokenTtl', (value) => policy({}, { tokenTtl: value })],
  ['WorkloadIdentity', 'spec.ttl', (value) => identity({ ttl: value })],
  ['OidcIssuer', 'spec.rules[0].claims.ref', (ref) => provider({ claims: { repository: 'acme/shop', ref } })],
  ['OidcIssuer', 'spec.jwks', (value) => provider({}, { jwks: value })],
  ['OidcIssuer', 'spec.caCertificates', (value) => provider({}, { caCertificates: value })],
  ['FederatedTrustDomain', 'spec.caCertificates', (value) => partner({ caCertificates: value })],
];

test.each(RESTRICTIONS)('%s: an empty %s is found, and a patch that fills it mends it', (kind, field, specWith) => {
  expect(dropped(kind, specWith(null))).toEqual([field]);
  expect(dropped(kind, specWith(null), specWith('given'))).toEqual([]);
});

test.each(RESTRICTIONS)('%s: no form of nothing is valid as %s', (kind, field, specWith) => {
  const parse = (value) =>
    parseResource({ apiVersion: API_VERSION, kind, metadata: { name: 'a' }, spec: specWith(value) });
  for (const value of [null, '', [], {}, [null], ['']])
    expect(parse(value)).toHaveProperty('problems.0.field', expect.stringContaining(field));
});

test.each([
  ['AccessPolicy', 'spec.allow[0].onBehalfof', policy({ onBehalfof: [from] }), policy({})],
  ['AccessPolicy', 'spec.onBehalfOf', policy({}, { onBehalfOf: [from] }), policy({})],
  ['AccessPolicy', 'spec.constructor', policy({}, { constructor: 1 }), policy({})],
  ['OidcIssuer', 'spec.rules[0].ref', provider({ ref: 'refs/heads/main' }), provider({})],
  ['WorkloadIdentity', 'spec.tll', identity({ tll: '5m' }), identity({})],
])('%s: the unknown field %s is found', (kind, field, applied, stored) => {
  expect(dropped(kind, applied, stored)).toEqual([field]);
});

test.each([
  [true, 'AccessPolicy', policy({ onBehalfOf: null })],
  [true, 'AccessPolicy', policy({ actsFor: [from] })],
  [true, 'AccessPolicy', policy({}, { onBehalfOf: [from] })],
  [true, 'OidcIssuer', provider({ claims: { repository: 'acme/shop', tokenTtl: null } })],
  [true, 'OidcIssuer', provider({ ref: 'refs/heads/main' })],
  [true, 'OidcIssuer', provider({}, { jwks: null })],
  [true, 'OidcIssuer', provider({}, { jkws: 'x' })],
  [true, 'FederatedTrustDomain', partner({ caBundle: 'x' })],
  [false, 'AccessPolicy', policy({}, { tokenTtl: null })],
  [false, 'AccessPolicy', policy({}, { tokenTTL: '1m' })],
  [false, 'AccessPolicy', policy({ scope: ['read'] })],
  [false, 'OidcIssuer', provider({}, { comment: 'x' })],
  [false, 'WorkloadIdentity', identity({ ttl: null })],
  [false, 'WorkloadIdentity', identity({ dnsName: 'a.shop.svc' })],
])('it is %s that a %s with %j may admit more callers', (widens, kind, spec) => {
  const metadata = annotated(JSON.stringify({ spec }));
  expect(droppedFields(kind, { metadata, spec: withoutNulls(spec) })).toMatchObject([{ widens }]);
});

test('a field that slipped out of the spec is found', () => {
  const metadata = annotated(JSON.stringify({ spec: identity({}), ttl: '5m' }));
  expect(droppedFields('WorkloadIdentity', { metadata, spec: identity({}) })).toMatchObject([{ field: 'ttl' }]);
});

test('a rule that a patch puts in front does not hide the empty field of another', () => {
  const stored = policy({}, { allow: [{ from, onBehalfOf: [from] }, { from }] });
  expect(dropped('AccessPolicy', policy({ onBehalfOf: null }), stored)).toEqual(['spec.allow[0].onBehalfOf']);
});

test.each([
  ['AccessPolicy', policy({ scopes: null, client: null })],
  ['WorkloadIdentity', identity({ dnsNames: null, secretName: null, restartDeployments: null })],
  ['WorkloadIdentity', identity({ tll: '5m' }), identity({ ttl: '5m' })],
  ['OidcIssuer', provider({}, { jwks: 'given', caCertificates: null, allowExchange: null })],
  ['FederatedTrustDomain', partner({ endpointSpiffeId: from, caCertificates: null, bootstrapBundle: null })],
  ['Revocation', { serial: 'ab', expiresAt: null, reason: 'leaked' }],
  ['OAuthClient', { profile: null, jwks: 'given', certificate: null }],
])('%s: nothing widens in %j', (kind, applied, stored = undefined) => {
  expect(dropped(kind, applied, stored)).toEqual([]);
});

test.each([undefined, '', 'null', '[1]', '{"spec":{"allow":[null,7,[]]}}'])('the record %j is no fault', (text) => {
  expect(droppedFields('AccessPolicy', { metadata: annotated(text), spec: policy({}) })).toEqual([]);
});
