import { HOUR, MINUTE } from '@keybound/timing';
import { expect, test } from 'vitest';
import { sealOf, viewStores } from './keystores.js';
import { isUsable, nextStep } from './secret-step.js';

const spiffeId = 'spiffe://example.org/ns/shop/sa/cart';
const DUE = 34 * MINUTE;
const ORPHAN = { owner: undefined, ownerUid: undefined, isOrphan: true };
// Minted at the time 0.
const good = {
  spiffeId,
  dnsNames: [],
  keyType: 'ECDSA-256',
  serial: '8000',
  notBefore: -MINUTE,
  notAfter: HOUR,
  chainPem: '',
};

const NO_TEMPLATE = { labels: {}, annotations: {} };
const TEAM = { labels: { team: 'a' }, annotations: {} };
const FILES = { 'tls.crt': 'c', 'ca.crt': 'r', 'keystore.p12': 'k', 'truststore.p12': 't' };
const NO_PASSWORD = { reason: 'KeystorePassword', message: '' };
const withStores = (changes = {}) => ({
  password: 'secret',
  secret: { stores: viewStores(sealOf(FILES, 'secret'), { ...FILES, ...changes }) },
});

/** The step for a sound Secret with these changes. */
function stepOf({ now = MINUTE, certificate = {}, secret = {}, ...rest }) {
  const marks = { owner: 'cart', ownerUid: 'u', isOrphan: false, isLabelled: true, ttlSeconds: 3600, caDigest: 'ca' };
  const view = {
    metadata: { name: 'tls' },
    ...marks,
    template: NO_TEMPLATE,
    certificate: certificate && { ...good, ...certificate },
  };
  const snapshot = {
    owner: { name: 'cart', uid: 'u' },
    terms: { spiffeId, ttlSeconds: 3600, dnsNames: [] },
    secretName: 'tls',
    keyType: 'ECDSA-256',
    template: NO_TEMPLATE,
    secret: secret ? { ...view, ...secret } : undefined,
    ...{ caDigest: 'ca', isBanned: false, standing: 'good', restMs: 0, contestedMs: 0, ...rest },
  };
  return nextStep(snapshot, now);
}

function stepWith(changes) {
  const { action, because, finding } = stepOf(changes);
  return [action, because ?? finding?.reason].filter(Boolean).join(': ');
}

test.each([
  ['is sound', {}, /^keep$/],
  ['is absent', { secret: null }, /^issue.*did not exist/],
  ['is damaged', { certificate: null }, /^issue.*damaged/],
  ['is revoked', { standing: 'revoked' }, /^issue.*revoked/],
  ['is under a dropped root', { standing: 'untrusted' }, /^issue.*current root/],
  ['has another ID', { certificate: { spiffeId: `${spiffeId}2` } }, /^issue.*the spec/],
  ['has other names', { certificate: { dnsNames: ['a.shop.svc'] } }, /^issue.*the spec/],
  ['has another lifetime', { secret: { ttlSeconds: 60 } }, /^issue.*the spec/],
  ['has another kind of key', { keyType: 'RSA-2048' }, /^issue.*the spec/],
  ['lacks a label of the template', { template: TEAM }, /^mend$/],
  ['has a label that left the template', { secret: { template: TEAM } }, /^mend$/],
  ['has the labels of the template', { template: TEAM, secret: { template: TEAM } }, /^keep$/],
  ['is not yet due', { now: 26 * MINUTE }, /^keep$/],
  ['is due', { now: DUE }, /^issue.*due/],
  ['is due by the wall clock, but was just minted', { now: DUE, restMs: 1 }, /^keep$/],
  ['has expired, however new', { now: HOUR, restMs: 1 }, /^issue.*expired/],
  ['is dated in the future', { now: -MINUTE - 1, restMs: 1 }, /^issue.*future/],
  ['is from an issuer a minute ahead', { now: -MINUTE }, /^keep$/],
  ['has old roots', { caDigest: 'new' }, /^mend$/],
  ['lost its label', { secret: { isLabelled: false } }, /^mend$/],
  ['has the owner that a restore replaced', { secret: { ownerUid: 'old' } }, /^mend$/],
  ['was restored without its owner', { secret: ORPHAN }, /^mend$/],
  ['was restored too late', { secret: ORPHAN, now: 2 * HOUR }, /^issue.*expired/],
  ['was restored beside a new CA', { secret: ORPHAN, standing: 'untrusted' }, /^issue/],
  ['was restored for another identity', { secret: ORPHAN, certificate: { spiffeId: 'other' } }, /SecretConflict/],
  ['has no owner and no label', { secret: { ...ORPHAN, isLabelled: false } }, /SecretConflict/],
  ['has no owner and no annotation', { secret: { ...ORPHAN, ttlSeconds: NaN } }, /SecretConflict/],
  ['has no owner and no certificate', { secret: ORPHAN, certificate: null }, /SecretConflict/],
  ["is another controller's copy", { secret: { ...ORPHAN, isOrphan: false } }, /SecretConflict/],
  ["is another identity's", { secret: { owner: 'other' }, now: DUE }, /SecretConflict/],
  ['is of a banned ID', { isBanned: true }, /^wait: Banned/],
  ['is absent, and of a banned ID', { isBanned: true, secret: null }, /^wait: Banned/],
  ['is damaged too often', { certificate: null, contestedMs: 1 }, /^wait: SecretContested/],
  ['keeps losing a label', { template: TEAM, contestedMs: 1, isCertificateAsLeft: true }, /SecretContested/],
  ['is revoked in a fight over a label', { standing: 'revoked', contestedMs: 1, isCertificateAsLeft: true }, /^issue/],
  ['keeps getting a revoked certificate back', { standing: 'revoked', contestedMs: 1 }, /SecretContested/],
  ['is sound after a fight', { contestedMs: 1 }, /^keep$/],
])('a Secret that %s', (_, changes, step) => {
  expect(stepWith(changes)).toMatch(step);
});

test.each([
  ['are current', withStores(), 'keep'],
  ['are new to the spec', { password: 'secret' }, 'mend build'],
  ['have another password', { ...withStores(), password: 'other' }, 'mend build'],
  ['have a damaged key store', withStores({ 'keystore.p12': 'x' }), 'mend build'],
  ['lack the trust store', withStores({ 'truststore.p12': undefined }), 'mend build'],
  ['are of another certificate', withStores({ 'tls.crt': 'x' }), 'mend build'],
  ['have old roots', { ...withStores(), caDigest: 'new' }, 'mend build'],
  ['are due', { ...withStores(), now: DUE }, 'issue build'],
  ['are beside a new label', { ...withStores(), template: TEAM }, 'mend leave'],
  ['have left the spec', { ...withStores(), password: undefined }, 'mend remove'],
  ['have lost their password', { ...withStores(), password: NO_PASSWORD }, 'keep'],
  ['are due without a password', { ...withStores(), password: NO_PASSWORD, now: DUE }, 'issue remove'],
  ['have old roots and no password', { ...withStores(), password: NO_PASSWORD, caDigest: 'new' }, 'mend remove'],
  ['never had a password', { password: NO_PASSWORD, secret: null }, 'issue leave'],
])('stores that %s', (_, changes, expected) => {
  const { action, stores } = stepOf(changes);
  expect([action, stores].join(' ').trim()).toBe(expected);
});

test.each([
  ['a revoked certificate', { standing: 'revoked' }, true],
  ['one under a dropped root', { standing: 'untrusted' }, true],
  ['a damaged one', { certificate: null }, true],
  ['an expired one', { now: HOUR }, true],
  ['one with a minute left', { now: HOUR - MINUTE }, true],
  ['a deleted Secret', { secret: null, hasHadSecret: true }, true],
  ['other roots', { caDigest: 'new' }, true],
  ['other roots at a renewal', { caDigest: 'new', now: DUE }, true],
  ['damaged stores', withStores({ 'keystore.p12': 'x' }), true],
  ['a first Secret', { secret: null, hasHadSecret: false }, false],
  ['a renewal', { now: DUE }, false],
  ['a renewal with stores', { ...withStores(), now: DUE }, false],
  ['a renewal of a short lifetime', { certificate: { notAfter: MINUTE }, now: 0.6 * MINUTE }, false],
  ['a new kind of key', { keyType: 'RSA-2048' }, false],
  ['a label', { template: TEAM }, false],
])('whether pods are told at once of the write for %s', (_, changes, isUrgent) => {
  expect(stepOf(changes).isUrgent).toBe(isUrgent);
});

test.each([
  [good, 'good', 0, true],
  [good, 'good', HOUR, false],
  [good, 'good', -HOUR, false],
  [good, 'revoked', 0, false],
  [undefined, 'good', 0, false],
])('a certificate is usable only while it is valid and in good standing (%#)', (certificate, standing, now, usable) => {
  expect(isUsable(certificate, standing, now)).toBe(usable);
});
