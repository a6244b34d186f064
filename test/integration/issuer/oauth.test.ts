import { createHash } from 'node:crypto';
import { Agent } from 'node:https';
import { status } from '@grpc/grpc-js';
import { parseBundleDocument } from '@keybound/spiffe';
import { accessPolicy, eventually, TestCa, TestIssuer, workloadId, workloadIdentity } from '@keybound/testing';
import { createLocalJWKSet, decodeJwt, decodeProtectedHeader, generateKeyPair, jwtVerify, SignJWT } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';

let issuer, checkout, cart, payments;
const [CHECKOUT, PAYMENTS] = [workloadId('shop/checkout'), workloadId('billing/payments')];
const FORM = { grant_type: 'client_credentials', client_id: CHECKOUT, resource: PAYMENTS };
const ENCODED = new URLSearchParams(FORM).toString();

const requestToken = (fields = {}, options = {}) =>
  issuer.https('/oauth/token', { credential: checkout, form: { ...FORM, ...fields }, ...options });
const introspect = (credential, token) =>
  issuer.https('/oauth/introspect', { credential, form: { client_id: credential.svid.id.toString(), token } });
const failure = (code, error) => ({
  status: code,
  headers: { 'cache-control': 'no-store' },
  body: { error, error_description: expect.stringMatching(/^[ !#-[\]-~]+$/) },
});

beforeAll(async () => {
  issuer = await TestIssuer.start();
  const workloads = ['shop/checkout', 'shop/cart', 'billing/payments'];
  await issuer.apply(
    ...workloads.map((name) => workloadIdentity(name)),
    accessPolicy('billing/payments', { 'shop/checkout': ['read', 'charge'] }),
  );
  [checkout, cart, payments] = await Promise.all(workloads.map(async (name) => (await issuer.mint(name)).credential));
});

describe('discovery, with no client certificate', () => {
  test('the metadata comes from the settings, whatever Host says', async () => {
    const { body } = await issuer.https('/.well-known/oauth-authorization-server', {
      headers: { host: 'other.test' },
      servername: 'localhost',
    });
    expect(body).toMatchObject({
      issuer: issuer.url,
      token_endpoint: `${issuer.url}/oauth/token`,
      jwks_uri: `${issuer.url}/oauth/jwks`,
      introspection_endpoint: `${issuer.url}/oauth/introspect`,
      token_endpoint_auth_methods_supported: expect.arrayContaining(['tls_client_auth', 'spiffe_x509']),
      tls_client_certificate_bound_access_tokens: true,
    });
  });

  test('the metadata has a response type, and no empty list (RFC 8414 sections 2 and 3.2)', async () => {
    const { body } = await issuer.https('/.well-known/oauth-authorization-server');
    expect(body.response_types_supported).toEqual(['none']);
    expect(Object.values(body)).not.toContainEqual([]);
  });

  test('the key set has public keys only', async () => {
    const { keys } = (await issuer.https('/oauth/jwks')).body;
    expect(keys.map((key) => Object.keys(key).sort())).toEqual([['alg', 'crv', 'kid', 'kty', 'use', 'x', 'y']]);
  });

  test('the SPIFFE bundle has the roots of bundle.pem', async () => {
    const { body } = await issuer.https('/spiffe/bundle');
    expect(body).toMatchObject({ spiffe_sequence: 2, spiffe_refresh_hint: 300 });
    expect(parseBundleDocument(checkout.svid.id.trustDomain, body).roots.map(String)).toEqual(
      (await issuer.roots()).map(String),
    );
  });
});

describe('the token endpoint', () => {
  test('gives an RFC 9068 token that is bound to the certificate', async () => {
    const { headers, body } = await requestToken();
    expect(headers['cache-control']).toBe('no-store');
    expect(body).toMatchObject({ token_type: 'Bearer', expires_in: 300, scope: 'read charge' });
    const { payload } = await jwtVerify(
      body.access_token,
      createLocalJWKSet((await issuer.https('/oauth/jwks')).body),
      { typ: 'at+jwt', algorithms: ['ES256'] },
    );
    expect(payload).toEqual({
      iss: issuer.url,
      sub: CHECKOUT,
      client_id: CHECKOUT,
      aud: PAYMENTS,
      iat: expect.any(Number),
      exp: payload.iat + 300,
      jti: expect.any(String),
      scope: 'read charge',
      cert_serial: checkout.svid.serial,
      cnf: { 'x5t#S256': createHash('sha256').update(checkout.svid.leaf.raw).digest('base64url') },
    });
  });

  test('narrows to the scopes asked for, takes audience for resource, and ignores empty and unknown parameters', async () => {
    const { body } = await requestToken({ resource: '', audience: PAYMENTS, scope: 'read read', cnf: 'none' });
    expect(decodeJwt(body.access_token)).toMatchObject({
      aud: PAYMENTS,
      scope: 'read',
      cnf: { 'x5t#S256': checkout.svid.thumbprint },
    });
  });

  test.each([
    ['no client_id', `grant_type=client_credentials&resource=${PAYMENTS}&scope=read`],
    ['the same resource twice', `${ENCODED}&resource=${PAYMENTS}&scope=read`],
    ['an empty parameter beside a full one', `${ENCODED}&resource=&scope=&scope=read`],
  ])('takes %s', async (_, form) => {
    const { body } = await requestToken({}, { form });
    expect(decodeJwt(body.access_token)).toMatchObject({ client_id: CHECKOUT, aud: PAYMENTS, scope: 'read' });
  });

  test.each([
    ['token', 'Basic YTpi', 'Basic realm="keybound"'],
    ['revoke', 'Basic YTpi', 'Basic realm="keybound"'],
    ['introspect', 'Bearer abc', 'Bearer realm="keybound"'],
    ['token', 'hunter2', 'Basic realm="keybound"'],
    ['token', undefined, undefined],
  ])(
    'challenges a client at /oauth/%s that sent the Authorization header %s',
    async (path, authorization, challenge) => {
      const response = await issuer.https(`/oauth/${path}`, {
        form: FORM,
        headers: authorization && { authorization },
      });
      expect(response).toMatchObject(failure(401, 'invalid_client'));
      expect(response.headers['www-authenticate']).toBe(challenge);
    },
  );

  test('never gives a token that outlives the certificate', async () => {
    const { credential } = await issuer.mint('shop/checkout', 30);
    expect(decodeJwt((await requestToken({}, { credential })).body.access_token).exp * 1000).toBe(
      credential.svid.notAfter,
    );
  });

  test.each([
    ['no certificate', {}, () => ({ credential: undefined }), 401, 'invalid_client'],
    [
      "another CA's certificate",
      {},
      async () => ({ credential: await (await TestCa.create()).issue(CHECKOUT) }),
      401,
      'invalid_client',
    ],
    ["another workload's client_id", {}, () => ({ credential: cart }), 401, 'invalid_client'],
    ['neither certificate nor client_id', { client_id: '' }, () => ({ credential: undefined }), 401, 'invalid_client'],
    ['a client secret too', { client_secret: 'x' }, undefined, 400, 'invalid_request'],
    ['Basic authentication too', {}, () => ({ auth: 'a:b' }), 400, 'invalid_request'],
    ['no grant_type', { grant_type: '' }, undefined, 400, 'invalid_request'],
    ['another grant', { grant_type: 'password' }, undefined, 400, 'unsupported_grant_type'],
    ['no resource', { resource: '' }, undefined, 400, 'invalid_target'],
    [
      'a resource that is no ID',
      { resource: 'spiffe://example.org/x/../ns/billing/sa/payments' },
      undefined,
      400,
      'invalid_target',
    ],
    ['an unknown resource', { resource: workloadId('billing/nobody') }, undefined, 400, 'invalid_target'],
    ['a resource and another audience', { audience: workloadId('shop/cart') }, undefined, 400, 'invalid_target'],
    [
      'a caller that no rule names',
      { client_id: workloadId('shop/cart') },
      () => ({ credential: cart }),
      400,
      'invalid_target',
    ],
    ['one scope too many', { scope: 'read refund' }, undefined, 400, 'invalid_scope'],
    ['a scope with a line end and quotes', { scope: 'é"\r\nx' }, undefined, 400, 'invalid_scope'],
    ['a repeated parameter', {}, () => ({ form: `${ENCODED}&scope=read&scope=read` }), 400, 'invalid_request'],
    ['a second resource', {}, () => ({ form: `${ENCODED}&r%65source=${CHECKOUT}` }), 400, 'invalid_target'],
    [
      'a second audience',
      {},
      () => ({ form: `${ENCODED}&audience=${PAYMENTS}&audience=${CHECKOUT}` }),
      400,
      'invalid_target',
    ],
    ['a scope of spaces', { scope: ' ' }, undefined, 400, 'invalid_scope'],
    [
      '65 parameters',
      Object.fromEntries(Array.from({ length: 62 }, (_, n) => [`p${n}`, 'x'])),
      undefined,
      400,
      'invalid_request',
    ],
    [
      'JSON',
      {},
      () => ({ form: JSON.stringify(FORM), headers: { 'content-type': 'application/json' } }),
      400,
      'invalid_request',
    ],
    ['no body', {}, () => ({ form: undefined, method: 'POST' }), 400, 'invalid_request'],
    ['GET', {}, () => ({ form: undefined, path: `/oauth/token?${ENCODED}` }), 404, 'not_found'],
    ['a broken path', {}, () => ({ path: '/oauth/%zz' }), 400, 'invalid_request'],
  ])('refuses %s', async (_, fields, options, code, error) => {
    expect(await requestToken(fields, await options?.())).toMatchObject(failure(code, error));
  });

  test('lets no later connection resume the session of one that had a certificate', async () => {
    const agent = new Agent();
    let session;
    agent.createConnection = (options) =>
      Agent.prototype.createConnection.call(agent, options).on('session', (ticket) => (session = ticket));
    expect((await requestToken({}, { agent })).status).toBe(200);
    expect(await requestToken({}, { credential: undefined, session })).toMatchObject(failure(401, 'invalid_client'));
  });

  test('refuses an expired certificate on a connection that is already open', async () => {
    const { credential } = await issuer.mint('shop/checkout', 5);
    const agent = new Agent({ keepAlive: true });
    expect((await requestToken({}, { credential, agent })).status).toBe(200);
    await eventually(() => expect(Date.now()).toBeGreaterThan(credential.svid.notAfter));
    expect(Object.values(agent.freeSockets).flat()).toHaveLength(1);
    expect(await requestToken({}, { credential, agent })).toMatchObject(failure(401, 'invalid_client'));
  });
});

test('gRPC gives the same tokens under the same rules', async () => {
  expect(decodeJwt(await issuer.token(checkout, 'billing/payments', ['read']))).toMatchObject({
    sub: CHECKOUT,
    scope: 'read',
    cnf: { 'x5t#S256': checkout.svid.thumbprint },
  });
  await expect(issuer.token(cart, 'billing/payments')).rejects.toMatchObject({
    code: 'invalid_target',
    retryable: false,
    cause: { code: status.PERMISSION_DENIED },
  });
  await expect(issuer.token(checkout, 'billing/payments', ['refund'])).rejects.toMatchObject({ code: 'invalid_scope' });
  await expect(issuer.token(undefined, 'billing/payments')).rejects.toMatchObject({ code: 'unauthenticated' });
});

describe('introspection', () => {
  test('tells the audience of a token its claims, with cnf', async () => {
    const token = await issuer.token(checkout, 'billing/payments');
    expect(await introspect(payments, token)).toMatchObject({
      headers: { 'cache-control': 'no-store' },
      body: { active: true, ...decodeJwt(token) },
    });
  });

  test('needs no client_id, and nor does revocation', async () => {
    const form = { token: await issuer.token(checkout, 'billing/payments') };
    expect((await issuer.https('/oauth/introspect', { credential: payments, form })).body.active).toBe(true);
    expect((await issuer.https('/oauth/revoke', { credential: checkout, form })).status).toBe(200);
    expect((await issuer.https('/oauth/introspect', { credential: payments, form })).body.active).toBe(false);
  });

  test('tells nobody else anything, not even the holder', async () => {
    const token = await issuer.token(checkout, 'billing/payments');
    expect((await introspect(cart, token)).body).toEqual({ active: false });
    expect((await introspect(checkout, token)).body).toEqual({ active: false });
    expect(await issuer.https('/oauth/introspect', { form: { token, client_id: PAYMENTS } })).toMatchObject(
      failure(401, 'invalid_client'),
    );
  });

  test('finds a forged, unsigned or meaningless token inactive', async () => {
    const token = await issuer.token(checkout, 'billing/payments');
    const forged = await new SignJWT(decodeJwt(token))
      .setProtectedHeader(decodeProtectedHeader(token))
      .sign((await generateKeyPair('ES256')).privateKey);
    const unsigned = `${Buffer.from('{"alg":"none","typ":"at+jwt"}').toString('base64url')}.${token.split('.')[1]}.`;
    for (const bad of [forged, unsigned, 'a.b.c', '\0'])
      expect((await introspect(payments, bad)).body).toEqual({ active: false });
  });
});
