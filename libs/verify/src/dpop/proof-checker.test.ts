import { sign } from 'node:crypto';
import { FakeClock, newKeyPair, TestDpopKey } from '@keybound/testing';
import fc from 'fast-check';
import { exportJWK } from 'jose';
import { describe, expect, it, vi } from 'vitest';
import { DPOP_ALGORITHMS } from '../algorithms.js';
import { ProofChecker } from './proof-checker.js';
import { MAX_CACHED_KEYS, ProofKeys } from './proof-keys.js';
import { MemoryReplayStore } from './replay-store.js';

const ID = 'spiffe://example.org/ns/billing/sa/payments';
const ORIGIN = 'https://api.example';
const URL = `${ORIGIN}/charges`;
const NOW = 1_800_000_000;
const TOKEN = 'a.b.c';
const SECRET = 's'.repeat(32);
const fixed = new FakeClock(NOW * 1000);
const [key, other] = [await TestDpopKey.create('ES256', fixed), await TestDpopKey.create('ES256', fixed)];
const encoded = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

function scene(options = {}, startsAt = NOW) {
  const clock = { time: startsAt * 1000, now: () => clock.time, monotonic: () => clock.time };
  const onError = vi.fn();
  const checker = new ProofChecker(ID, { origins: [ORIGIN], ...options }, { clock, onError });
  const check = (proofs, { jkt = key.jkt, jwt = TOKEN, headers = [], ...request } = {}) => {
    const rawHeaders = [...headers, ...[proofs].flat().flatMap((proof) => ['DPoP', proof])];
    return checker.check({ rawHeaders, method: 'GET', url: '/charges', ...request }, { jwt, jkt });
  };
  const verdict = (...args) =>
    check(...args).then(
      () => 'served',
      ({ code }) => code,
    );
  return { clock, onError, check, verdict };
}
const proof = (claims = {}, header = {}) => key.proof('GET', URL, TOKEN, { claims, header });

/** For what a JOSE library refuses to sign. */
function byHand(alg, { privateKey, publicKey }, header = {}) {
  const jwk = publicKey.export({ format: 'jwk' });
  const input = `${encoded({ typ: 'dpop+jwt', alg, jwk, ...header })}.${encoded({ jti: 'j', htm: 'GET', htu: URL, iat: NOW })}`;
  return `${input}.${sign('sha256', Buffer.from(input), { key: privateKey, dsaEncoding: 'ieee-p1363' }).toString('base64url')}`;
}
const ec = (namedCurve = 'P-256') => newKeyPair('ec', { namedCurve });

it('accepts the request in figure 13 of RFC 9449, with the published jkt and ath', async () => {
  const published =
    'eyJ0eXAiOiJkcG9wK2p3dCIsImFsZyI6IkVTMjU2IiwiandrIjp7Imt0eSI6IkVDIiwieCI6Imw4dEZyaHgtMzR0VjNoUklDUkRZOXpDa0RscEJoRjQyVVFVZldWQVdCRnMiLCJ5IjoiOVZFNGpmX09rX282NHpiVFRsY3VOSmFqSG10NnY5VERWclUwQ2R2R1JEQSIsImNydiI6IlAtMjU2In19.eyJqdGkiOiJlMWozVl9iS2ljOC1MQUVCIiwiaHRtIjoiR0VUIiwiaHR1IjoiaHR0cHM6Ly9yZXNvdXJjZS5leGFtcGxlLm9yZy9wcm90ZWN0ZWRyZXNvdXJjZSIsImlhdCI6MTU2MjI2MjYxOCwiYXRoIjoiZlVIeU8ycjJaM0RaNTNFc05yV0JiMHhXWG9hTnk1OUlpS0NBcWtzbVFFbyJ9.2oW9RP35yRqzhrtNP86L-Ey71EOptxRimPPToA1plemAgR6pxHF8y6-yqyVnmcw6Fy1dqd-jfxSYoMxhAJpLjA';
  const [jwt, jkt] = ['Kz~8mXK1EalYznwH-LC-1fBAo.4Ljp~zsPE_NeO.gxU', '0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I'];
  const { check } = scene({ origins: ['https://resource.example.org'] }, 1562262618);
  expect(await check(published, { url: '/protectedresource', jwt, jkt })).toBe(jkt);
});

it.each(DPOP_ALGORITHMS)('accepts %s, unless it is left out of the list', async (alg) => {
  const signer = await TestDpopKey.create(alg, fixed);
  const signed = await signer.proof('GET', URL, TOKEN);
  expect(await scene().check(signed, { jkt: signer.jkt })).toBe(signer.jkt);
  const algorithms = DPOP_ALGORITHMS.filter((name) => name !== alg);
  await expect(scene({ algorithms }).check(signed, { jkt: signer.jkt })).rejects.toThrow('signed with one of');
});

it.each([
  ['two headers', () => Promise.all([proof(), proof()]), 'only one'],
  ['two joined', async () => `${await proof()}, ${await proof()}`, 'only one'],
  ['an empty header', () => '', 'not a signed JWT'],
  ['too many bytes', () => proof({ padding: 'x'.repeat(8192) }), 'limit'],
  ['no signature', async () => `${encoded({ typ: 'dpop+jwt', alg: 'none' })}.${(await proof()).split('.')[1]}.`, 'JWT'],
  ['another typ', () => proof({}, { typ: 'JWT' }), 'typ'],
  ['a critical header', () => byHand('ES256', ec(), { crit: ['x'], x: 1 }), 'critical'],
  ['the alg none', () => byHand('none', ec()), 'signed with'],
  ['a symmetric alg', () => byHand('HS256', ec()), 'signed with'],
  ['no jwk', () => proof({}, { jwk: undefined }), 'public key'],
  ['a private jwk', async () => proof({}, { jwk: await exportJWK(key.privateKey) }), 'private key'],
  ['a point off the curve', () => proof({}, { jwk: { ...key.jwk, y: other.jwk.y } }), 'not a valid key'],
  ['another curve', () => byHand('ES256', ec('secp256k1')), 'not a key for ES256'],
  ['a key of another kind', () => byHand('RS256', ec()), 'not a key for RS256'],
  ['a short RSA key', () => byHand('RS256', newKeyPair('rsa', { modulusLength: 1024 })), '2048'],
  [
    "the holder's jwk and another's signature",
    () => other.proof('GET', URL, TOKEN, { header: { jwk: key.jwk } }),
    'not signed',
  ],
  ['no jti', () => proof({ jti: undefined }), 'jti'],
  ['a long jti', () => proof({ jti: 'x'.repeat(257) }), 'jti'],
  ['no htu', () => proof({ htu: undefined }), 'htu'],
  ['iat as text', () => proof({ iat: String(NOW) }), 'iat'],
  ['another method', () => proof({ htm: 'POST' }), 'method'],
  ['the method in lower case', () => proof({ htm: 'get' }), 'method'],
  ['another path', () => proof({ htu: `${ORIGIN}/refunds` }), 'URL'],
  ['the htu of a gRPC call', () => proof({ htu: `${ID}/charges` }), 'URL'],
  ['no ath', () => proof({ ath: undefined }), 'ath'],
  ["another token's ath", () => key.proof('GET', URL, 'd.e.f'), 'ath'],
  ['an age of 61 seconds', () => proof({ iat: NOW - 61 }), 'old'],
  ['a lead of 11 seconds', () => proof({ iat: NOW + 11 }), 'future'],
  ['an exp that has passed', () => proof({ exp: NOW }), 'expired'],
])('refuses a proof with %s', async (_, make, problem) => {
  const { check, verdict } = scene();
  expect(await verdict(await proof())).toBe('served');
  const refusal = { code: 'invalid_dpop_proof', message: expect.stringContaining(problem) };
  await expect(check(await make())).rejects.toMatchObject(refusal);
});

it('refuses a proof with any one character changed', async () => {
  const [good, { verdict }] = [await proof(), scene()];
  expect(await verdict(good)).toBe('served');
  await fc.assert(
    fc.asyncProperty(fc.nat(good.length - 1), fc.constantFrom(...'Aa0_.=, '), async (index, character) => {
      const changed = good.slice(0, index) + character + good.slice(index + 1);
      expect(await verdict(changed)).toMatch(/^(invalid|replayed)_dpop_proof$/);
    }),
  );
});

it('never takes the origin from the request', async () => {
  const headers = ['Host', 'other.example', 'X-Forwarded-Host', 'other.example', ':authority', 'other.example'];
  const { verdict } = scene();
  expect(await verdict(await proof({ htu: 'https://other.example/charges' }), { headers })).toBe('invalid_dpop_proof');
  expect(await verdict(await proof(), { headers })).toBe('served');
});

describe('replay', () => {
  it('goes by key and jti', async () => {
    const { verdict } = scene();
    expect(await verdict(await proof({ jti: '1' }))).toBe('served');
    expect(await verdict(await proof({ jti: '1', iat: NOW - 60 }))).toBe('replayed_dpop_proof');
    expect(await verdict(await other.proof('GET', URL, TOKEN, { claims: { jti: '1' } }), { jkt: other.jkt })).toBe(
      'served',
    );
  });

  it('is refused for as long as a future-dated proof could be accepted', async () => {
    const [early, { clock, verdict }] = [await proof({ iat: NOW + 10 }), scene()];
    expect(await verdict(early)).toBe('served');
    for (let second = 0; second <= 100; second++, clock.time += 1000) {
      expect(await verdict(early)).toBe(second <= 70 ? 'replayed_dpop_proof' : 'invalid_dpop_proof');
    }
  });

  it('is refused when the store answers only after the proof has aged', async () => {
    const { clock, verdict } = scene({ replayStore: { add: async () => (clock.time += 90_000) > 0 } });
    expect(await verdict(await proof())).toBe('invalid_dpop_proof');
  });

  it('gives 503 while the store is full, and reports that once', async () => {
    const { check, verdict, onError } = scene({ replayStore: new MemoryReplayStore(1, fixed) });
    expect(await verdict(await other.proof('GET', URL, TOKEN))).toBe('wrong_dpop_key');
    expect(await verdict(await proof())).toBe('served');
    expect(await verdict(await proof())).toBe('unavailable');
    await expect(check(await proof())).rejects.toMatchObject({ httpStatus: 503 });
    expect(onError).toHaveBeenCalledOnce();
  });
});

it.each([
  [SECRET, -60, 'served'],
  [SECRET, 179, 'served'],
  [SECRET, 180, 'use_dpop_nonce'],
  ['t'.repeat(32), 0, 'use_dpop_nonce'],
])('a nonce at a replica with the secret %s, %i seconds on: %s', async (nonceSecret, seconds, outcome) => {
  const { code, dpopNonce: nonce } = await scene({ nonceSecret: SECRET })
    .check(await proof())
    .catch((error) => error);
  expect(code).toBe('use_dpop_nonce');
  expect(await scene({ nonceSecret }, NOW + seconds).verdict(await proof({ nonce, iat: NOW + seconds }))).toBe(outcome);
});

it('keeps a bounded number of keys', () => {
  const [keys, pair] = [new ProofKeys(DPOP_ALGORITHMS), ec()];
  for (let kid = 0; kid <= MAX_CACHED_KEYS; kid++) keys.signerOf(byHand('ES256', pair, { kid }));
  expect(keys.size).toBe(MAX_CACHED_KEYS);
});

it.each([
  true,
  { origin: ORIGIN },
  { origins: ORIGIN },
  { origins: ['api.example'] },
  { origins: ['http://api.example'] },
  { origins: ['https://user@api.example'] },
  { origins: [`${ORIGIN}/?query`] },
  { replayStore: Promise.resolve() },
  { nonceSecret: '' },
  { algorithms: [] },
  { algorithms: ['HS256'] },
  { maxAgeMs: 60 },
  { maxLeadMs: NaN },
])('refuses the options %j', (options) => {
  expect(() => new ProofChecker(ID, options)).toThrow(TypeError);
});
