import { Bundle, toBundleDocument } from '@keybound/spiffe';
import { newKeyPair, TestCa } from '@keybound/testing';
import { DAY } from '@keybound/timing';
import { expect, test } from 'vitest';
import { checkFitsPool, readForeignBundle, spoilsPool } from './foreign-bundle.js';

const NOW = Date.now();
const ca = await TestCa.create('partner.example');
const ours = await TestCa.create();
const { trustDomain } = ca.bundle;
const [root, own] = [ca.root.certificate, ours.root.certificate];
const expired = (await TestCa.create('partner.example', { now: NOW - 9 * DAY, notAfter: NOW - DAY })).root.certificate;
const jwk = newKeyPair('ec', { namedCurve: 'P-256' }).publicKey.export({ format: 'jwk' });

const read = (fields) => readForeignBundle(trustDomain, JSON.stringify({ keys: [], ...fields }));
const keys = (length) => Array.from({ length }, (_, index) => ({ ...jwk, kid: `k${index}` }));
const published = (roots, jwtKeys = []) => read(toBundleDocument(new Bundle(trustDomain, roots, 1, jwtKeys), 60));
const checking =
  (roots, now = NOW) =>
  () =>
    checkFitsPool(published(roots), [[own]], now);
const named = async (subject, overrides = {}) =>
  (await ca.issueUnchecked('spiffe://partner.example', { subject, ...overrides })).chain[0];

test.each([
  [60, 60_000],
  [0.001, 1000],
  [1e9, 3_600_000],
  [undefined, 300_000],
  [0, 300_000],
  ['soon', 300_000],
])('a refresh hint of %s gives %d ms', (hint, expected) => {
  expect(read({ spiffe_refresh_hint: hint }).refreshMs).toBe(expected);
});

test('a sequence of zero differs from none', () => {
  expect([read({ spiffe_sequence: 0 }).sequence, read({}).sequence]).toEqual([0, undefined]);
});

test('roots that would spoil the TLS pool are refused', async () => {
  const longType = await named(
    Array(12)
      .fill(`1.2${'.3'.repeat(500)}=x`)
      .join(', '),
  );
  const namesake = await named(own.subject.toUpperCase().replace(' ', '  ').replace('\n', ', '));
  expect(longType.subject.length).toBeLessThan(4096);
  expect(checking(Array(33).fill(root))).toThrow('more than 32 roots');
  expect(checking([longType])).toThrow('more than 4096 bytes');
  expect(checking([namesake])).toThrow('own CAs');
  expect(checking([root, own])).not.toThrow();
});

test('a copy of our name and key that we did not sign spoils the pool, as does a namesake of a CA above ours', async () => {
  const subject = own.subject.replace('\n', ', ');
  expect(spoilsPool(await named(subject, { privateKey: ours.root.privateKey }), [[own]])).toBe(true);
  expect(spoilsPool(await named(subject), [[ours.intermediate.certificate, own]])).toBe(true);
  expect(spoilsPool(ours.intermediate.certificate, [[ours.intermediate.certificate, own]])).toBe(false);
});

test('expired roots do not count, and are what is left out', async () => {
  const roots = [root, ...Array(60).fill(expired), ca.intermediate.certificate];
  expect(checking(roots)).not.toThrow();
  expect(checking(roots, NOW - 2 * DAY)).toThrow('more than 32 roots');
  const { bundle, document } = published(roots);
  expect([bundle.roots.length, bundle.has(root), bundle.has(ca.intermediate.certificate)]).toEqual([32, true, true]);
  expect(JSON.parse(document).keys).toHaveLength(62);
  const oldNamesake = await named(own.subject.replace('\n', ', '), { notBefore: NOW - 2 * DAY, notAfter: NOW - DAY });
  expect(checking([root, oldNamesake])).not.toThrow();
});

test('the JWT-SVID keys of expired roots do not count, and too many keys never cost the roots', () => {
  const spire = published([...Array(31).fill(expired), root, root], keys(33));
  expect(spire.bundle.jwtKeys.map(({ kid }) => kid)).toEqual(
    keys(33)
      .slice(1)
      .map(({ kid }) => kid),
  );
  expect(spire.excessKeys?.until).toBeLessThan(NOW);

  const crowded = published([root], keys(40));
  expect(() => checkFitsPool(crowded, [[own]], NOW)).not.toThrow();
  expect([crowded.bundle.jwtKeys.length, crowded.bundle.jwtKeys.at(-1)?.kid]).toEqual([32, 'k39']);
  expect(crowded.excessKeys?.until).toBeGreaterThan(NOW);
});
