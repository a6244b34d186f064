import { createPublicKey } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:https';
import { digestOf, packDigests } from '@keybound/protocol';
import { serverTlsOptions, thumbprintOf } from '@keybound/spiffe';
import { eventually, FakeClock, httpsRequest, newKeyPair, TestCa, TestTokens, workloadId } from '@keybound/testing';
import { HOUR, MINUTE, SECOND } from '@keybound/timing';
import { createVerifier } from '@keybound/verify';
import { requireToken } from '@keybound/verify/https';
import { outsideFailuresOf, verifierOn } from '@keybound/verify/internal';
import { expect, onTestFinished, test } from 'vitest';
import { pemOf, serveDocuments } from '../federation/scene.js';

const [SERVICE, ALIAS] = [workloadId('shop/api'), 'https://api.example.org'];
const ca = await TestCa.create();
const { roots } = ca.bundle;
const web = await ca.issue(SERVICE, { dnsNames: ['localhost'] });
const forADay = { notAfter: Date.now() + 20 * HOUR };
const [holder, other] = await Promise.all(['a', 'b'].map((name) => ca.issue(workloadId(`x/${name}`), forADay)));
const newKey = (kid, type = 'ec', options = {}) => ({
  kid,
  ...newKeyPair(type, { namedCurve: 'P-256', modulusLength: 2048, ...options }),
});
const jwkOf = ({ kid, privateKey, alg }) => ({ kid, alg, ...createPublicKey(privateKey).export({ format: 'jwk' }) });
const [ec, rsa, ed] = [newKey('ec'), newKey('rsa', 'rsa'), newKey('ed', 'ed25519')];

/** An authorization server with a path in its URL, and only one of the two discovery documents. */
async function provider(keys, metadataPath = '/realm/.well-known/openid-configuration') {
  const state = await serveDocuments(web, roots, (request, response) => {
    const metadata = { issuer: state.claimed ?? state.issuerUrl, jwks_uri: `${state.url}/keys` };
    const document = { [metadataPath]: metadata, '/keys': { keys: state.keys.map(jwkOf) } }[request.url];
    response.writeHead(state.isDown ? 503 : document ? 200 : 404).end(JSON.stringify(document));
  });
  return Object.assign(state, { keys, issuerUrl: `${state.url}/realm` });
}

async function service(...providers) {
  const clock = new FakeClock(Date.now());
  const tokens = new TestTokens(ca.bundle, SERVICE, clock);
  const outsideIssuers = providers.map(({ issuerUrl }) => ({ issuerUrl, audience: ALIAS, caCertificates: pemOf(ca) }));
  const errors = [];
  const verifier = verifierOn(tokens, SERVICE, clock, { outsideIssuers, onError: (error) => errors.push(error) });
  const server = createServer(
    { ...serverTlsOptions(web, roots), requestCert: true },
    requireToken(verifier, {}, (_, response, caller) =>
      response.setHeader('content-type', 'application/json').end(JSON.stringify(caller)),
    ),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => (verifier.close(), server.close().closeAllConnections()));
  const send = async (token, credential = holder) => {
    const headers = { authorization: `Bearer ${await token}` };
    return (await httpsRequest(`https://localhost:${server.address().port}/`, { roots, credential, headers })).body;
  };
  const sign = ({ issuerUrl }, key, claims = {}, header = {}) =>
    tokens.sign(holder, {
      key,
      header,
      claims: { iss: issuerUrl, aud: ALIAS, sub: 'ann', client_id: 'app', ...claims },
    });
  return { clock, tokens, errors, send, sign, verifier };
}

test.each(['/realm/.well-known/openid-configuration', '/.well-known/oauth-authorization-server/realm'])(
  'finds keys through %s, for each algorithm',
  async (path) => {
    const idp = await provider([ec, rsa, ed], path);
    const { send, sign, tokens } = await service(idp);
    for (const [alg, key] of Object.entries({ ES256: ec, PS256: rsa, RS256: rsa, EdDSA: ed })) {
      const token = await sign(idp, key, { act: { sub: 'gateway' } }, { alg });
      const caller = await send(token);
      const at = (name) => `${idp.issuerUrl}#${name}`;
      expect(caller).toMatchObject({
        issuerUrl: idp.issuerUrl,
        subject: at('ann'),
        clientId: at('app'),
        actors: [at('gateway')],
      });
      expect(caller.spiffeId).toBeUndefined();
      expect(await send(token, other)).toMatchObject({ reason: 'wrong_certificate' });
    }
    expect(await send(tokens.sign(holder))).toMatchObject({ spiffeId: holder.svid.id.toString(), actors: [] });
  },
);

test('refuses a token that breaks any one rule', async () => {
  const pinned = { ...rsa, kid: 'pinned', alg: 'PS256' };
  const idp = await provider([ec, rsa, pinned]);
  const { send, sign } = await service(idp);
  const deep = [1, 2, 3, 4, 5].reduce((act) => ({ sub: 'x', act }), undefined);
  const rows = [
    ['invalid_claims', { sub: SERVICE }],
    ['invalid_claims', { sub: SERVICE.toUpperCase() }],
    ['invalid_claims', { client_id: SERVICE }],
    ['invalid_claims', { act: { sub: 'x', act: { sub: SERVICE } } }],
    ['invalid_claims', { act: deep }],
    ['invalid_claims', { sub: 'ann\r\nx: y' }],
    ['invalid_claims', { sub: 'x'.repeat(256) }],
    ['unbound_token', { cnf: undefined }],
    ['wrong_audience', { aud: SERVICE }],
    ['expired', { exp: 1 }],
    ['wrong_type', {}, { typ: 'JWT' }],
    ['invalid_signature', {}, { alg: 'RS512' }, rsa],
    ['unknown_key', {}, { alg: 'RS256' }, pinned],
    ['invalid_signature', {}, {}, newKey('ec')],
  ];
  for (const [reason, claims, header, key = ec] of rows) {
    expect(await send(sign(idp, key, claims, header)), JSON.stringify(claims)).toMatchObject({ reason });
  }
  expect(await send(sign(idp, ec))).toHaveProperty('subject');
});

test("one issuer's key never vouches for another's token, even under the same kid", async () => {
  const [first, second] = [await provider([ec]), await provider([newKey('ec')])];
  const { send, sign, tokens } = await service(first, second);
  first.keys.push({ ...ec, kid: tokens.key.kid });
  const names = [await send(sign(first, ec)), await send(sign(second, second.keys[0]))].map(({ subject }) => subject);
  expect(names).toEqual([`${first.issuerUrl}#ann`, `${second.issuerUrl}#ann`]);
  const wrong = { reason: 'invalid_signature' };
  expect(await send(sign(second, ec))).toMatchObject(wrong);
  expect(await send(tokens.sign(holder, { key: first.keys[1] }))).toMatchObject(wrong);
  expect(await send(sign(first, tokens.key))).toMatchObject(wrong);
  expect(await send(sign({ issuerUrl: `${first.issuerUrl}/` }, tokens.key))).toMatchObject({ reason: 'wrong_issuer' });
});

test.each([
  ['its jti', digestOf.jti('theirs'), 'revoked'],
  ['its certificate', digestOf.serial(holder.svid.serial), 'revoked'],
  ["its certificate's ID", digestOf.id(String(holder.svid.id)), 'revoked'],
  ['a serial that it only claims', digestOf.serial(other.svid.serial), undefined],
])('revoking %s', async (_, digest, reason) => {
  const idp = await provider([ec]);
  const { send, sign, tokens } = await service(idp);
  const token = await sign(idp, ec, { jti: 'theirs', cert_serial: other.svid.serial });
  expect(await send(token)).toHaveProperty('subject');
  const revocations = { added: packDigests([digest]), removed: Buffer.alloc(0), snapshot: false };
  tokens.revocations.accept({ revocations, ageMs: 0 });
  expect((await send(token)).reason).toBe(reason);
});

test.each(['ann', 'app', 'gateway', 'edge'])('banning %s, a party to the token, refuses it', async (party) => {
  const idp = await provider([ec]);
  const { send, sign, tokens } = await service(idp);
  const token = await sign(idp, ec, { sub: 'ann', client_id: 'app', act: { sub: 'gateway', act: { sub: 'edge' } } });
  expect(await send(token)).toHaveProperty('subject');
  const added = packDigests([digestOf.id(`${idp.issuerUrl}#${party}`)]);
  tokens.revocations.accept({ revocations: { added, removed: Buffer.alloc(0), snapshot: false }, ageMs: 0 });
  expect((await send(token)).reason).toBe('revoked');
});

test('a leap ahead neither erases its keys nor holds up the next fetch', async () => {
  const idp = await provider([ec]);
  const { send, sign, clock, errors, verifier } = await service(idp);
  const token = await sign(idp, ec, { exp: (clock.now() + HOUR) / SECOND });
  expect(await send(token)).toHaveProperty('subject');
  idp.isDown = true;
  clock.jump(2 * HOUR);
  await clock.advance(5 * MINUTE);
  await eventually(() => expect(errors).toHaveLength(1));
  expect(outsideFailuresOf(verifier)).toEqual([expect.stringContaining('status 503')]);
  clock.jump(-2 * HOUR);
  expect(await send(token)).toHaveProperty('subject');
  Object.assign(idp, { isDown: false, keys: [ec, ed] });
  await clock.advance(5 * SECOND);
  expect(await send(sign(idp, ed, {}, { alg: 'EdDSA' }))).toHaveProperty('subject');
  expect(outsideFailuresOf(verifier)).toEqual([]);
});

test('serves a token that is bound to a certificate that is no SVID', async () => {
  const idp = await provider([ec]);
  const { send, sign } = await service(idp);
  const { chain, privateKey } = await ca.issueUnchecked(SERVICE, { extensions: { names: null } });
  const token = sign(idp, ec, { cnf: { 'x5t#S256': thumbprintOf(chain[0].raw) } });
  expect(await send(token, { svid: { chain }, privateKey })).toHaveProperty('subject');
});

test('follows a rotation with few requests, and drops cached tokens with their key', async () => {
  const idp = await provider([ec]);
  const { send, sign, clock } = await service(idp);
  const token = await sign(idp, ec, { exp: (clock.now() + HOUR) / SECOND });
  expect(await Promise.all([send(token), send(token)])).toMatchObject([{ scopes: ['read'] }, { scopes: ['read'] }]);
  const next = newKey('next');
  idp.keys = [ec, next];
  expect(await send(sign(idp, next))).toMatchObject({ reason: 'unknown_key' });
  expect(idp.requests).toBe(2);
  await clock.advance(5 * SECOND);
  expect(await send(sign(idp, next))).toHaveProperty('subject');
  idp.keys = [next];
  await clock.advance(5 * MINUTE);
  await eventually(async () => expect(await send(token)).toMatchObject({ reason: 'unknown_key' }));
});

test("outlasts an outage by an hour, during and after which Keybound's tokens still work", async () => {
  const idp = await provider([ec]);
  const { send, sign, clock, errors, tokens } = await service(idp);
  expect(await send(sign(idp, ec))).toHaveProperty('subject');
  idp.isDown = true;
  await clock.advance(5 * MINUTE);
  await eventually(() => expect(errors[0].message).toContain('status 503'));
  expect(await send(sign(idp, ec))).toHaveProperty('subject');
  await clock.advance(HOUR);
  await eventually(async () => expect(await send(sign(idp, ec))).toMatchObject({ reason: 'unavailable' }));
  expect(await send(tokens.sign(holder))).toHaveProperty('spiffeId');
});

test('takes no keys from a document that names another issuer', async () => {
  const idp = Object.assign(await provider([ec]), { claimed: 'https://other.invalid' });
  const { send, sign, errors } = await service(idp);
  expect(await send(sign(idp, ec))).toMatchObject({ reason: 'unavailable' });
  expect(errors[0].message).toContain('names another issuer');
});

test.each([
  [['https://a.invalid'], 'list of'],
  [[{ issuerUrl: 'http://a.invalid' }], 'https://'],
  [[{ issuerUrl: 'https://a.invalid/#b' }], 'fragment'],
  [[{ issuerUrl: 'https://a.invalid', aud: 'x' }], 'unknown option'],
  [[{ issuerUrl: 'https://a.invalid', caCertificates: 'ca.pem' }], 'PEM'],
  [[{ issuerUrl: 'https://a.invalid' }, { issuerUrl: 'https://a.invalid' }], 'twice'],
])('%j is not a usable option', async (outsideIssuers, advice) => {
  await expect(createVerifier({ audience: SERVICE, outsideIssuers })).rejects.toThrow(advice);
});
