import { HOUR, MINUTE } from '@keybound/timing';
import { expect, test } from 'vitest';
import { isUsable, nextStep } from './secret-step.js';

const spiffeId = 'spiffe://example.org/ns/shop/sa/cart';
const DUE = 34 * MINUTE;
const ORPHAN = { owner: undefined, ownerUid: undefined, isOrphan: true };
// Minted at the time 0.
const good = { spiffeId, dnsNames: [], serial: '8000', notBefore: -MINUTE, notAfter: HOUR, chainPem: '' };

/** The step for a sound Secret with these changes, as its action and its reason. */
function stepWith({ now = MINUTE, certificate = {}, secret = {}, ...rest }) {
  const marks = { owner: 'cart', ownerUid: 'u', isOrphan: false, isLabelled: true, ttlSeconds: 3600, caDigest: 'ca' };
  const view = { metadata: { name: 'tls' }, ...marks, certificate: certificate && { ...good, ...certificate } };
  const snapshot = {
    owner: { name: 'cart', uid: 'u' },
    terms: { spiffeId, ttlSeconds: 3600, dnsNames: [] },
    secretName: 'tls',
    secret: secret ? { ...view, ...secret } : undefined,
    ...{ caDigest: 'ca', isBanned: false, standing: 'good', restMs: 0, contestedMs: 0, ...rest },
  };
  const { action, because, finding } = nextStep(snapshot, now);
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
  ['is sound after a fight', { contestedMs: 1 }, /^keep$/],
])('a Secret that %s', (_, changes, step) => {
  expect(stepWith(changes)).toMatch(step);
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
