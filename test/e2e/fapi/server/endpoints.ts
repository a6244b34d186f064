import { once } from 'node:events';
import { connect } from 'node:tls';
import { SvidServiceService } from '@keybound/protocol';
import { eventually, httpsRequest, run, workloadId } from '@keybound/testing';
import { createLocalJWKSet, decodeJwt, jwtVerify } from 'jose';
import { describe, expect, test } from 'vitest';
import { dpopKey, INVOICES, parameters, refused, rootsOf, upstream } from '../login-scene.js';
import { browser, budget, issuer, spa, TOKEN } from './shared-issuer.js';

const ADDRESSES = [issuer.httpsAddress, issuer.loginAddress];
const at = async (address, path, options = {}) =>
  httpsRequest(`https://${address}${path}`, { roots: await issuer.roots(), ...options });

async function shakesHands(address, options) {
  const socket = connect({
    host: '127.0.0.1',
    port: Number(address.split(':')[1]),
    ca: await rootsOf(issuer),
    ...options,
  });
  const outcome = await once(socket, 'secureConnect').then(
    () => true,
    () => false,
  );
  socket.destroy();
  return outcome;
}

describe('endpoints', () => {
  test("both listeners keep an idle connection for longer than a load balancer's minute", async () => {
    for (const address of ADDRESSES) {
      const { headers } = await at(address, '/oauth/jwks', { headers: { connection: 'keep-alive' } });
      expect(headers['keep-alive']).toBe('timeout=72');
    }
  });

  test('there is one metadata document, under both names and on both listeners', async () => {
    const { body } = await issuer.https('/.well-known/oauth-authorization-server');
    expect(body).toMatchObject({
      issuer: issuer.url,
      authorization_endpoint: `${issuer.loginUrl}/oauth/authorize`,
      token_endpoint: TOKEN,
      mtls_endpoint_aliases: {
        token_endpoint: `${issuer.url}/oauth/token`,
        pushed_authorization_request_endpoint: `${issuer.url}/oauth/par`,
      },
      response_types_supported: ['code'],
      code_challenge_methods_supported: ['S256'],
      authorization_response_iss_parameter_supported: true,
    });
    expect(body.grant_types_supported).toEqual([
      'client_credentials',
      expect.stringContaining('token-exchange'),
      'authorization_code',
      'refresh_token',
    ]);
    for (const address of ADDRESSES) {
      for (const name of ['oauth-authorization-server', 'openid-configuration']) {
        expect((await at(address, `/.well-known/${name}`, { headers: { host: 'localhost:1' } })).body).toEqual(body);
      }
    }
  });

  test('one key set, with no kid twice, verifies the tokens of users and of workloads', async () => {
    const { body } = await at(issuer.loginAddress, '/oauth/jwks');
    expect(new Set(body.keys.map(({ kid }) => kid)).size).toBe(body.keys.length);
    const { access_token, id_token } = await budget.tokens({ scope: 'openid invoices.read' });
    const { credential } = await issuer.mint('shop/checkout');
    for (const token of [access_token, id_token, await issuer.token(credential, 'billing/invoices')]) {
      const { protectedHeader } = await jwtVerify(token, createLocalJWKSet(body), { issuer: issuer.url });
      expect({ ...protectedHeader, typ: undefined }).toEqual({ alg: 'ES256', kid: expect.any(String) });
    }
  });

  test("a workload still gets its token at the issuer's URL, and is told so at the other", async () => {
    const { credential } = await issuer.mint('shop/checkout');
    const form = { grant_type: 'client_credentials', client_id: workloadId('shop/checkout'), resource: INVOICES };
    expect(await issuer.https('/oauth/token', { credential, form })).toMatchObject({ status: 200 });
    expect(await at(issuer.loginAddress, '/oauth/token', { credential, form })).toMatchObject(
      refused('invalid_client', 'mtls_endpoint_aliases'),
    );
  });

  test("a workload with a JWT-SVID and a DPoP key can use the metadata's token endpoint", async () => {
    const { credential } = await issuer.mint('shop/checkout');
    const minted = await issuer.as(credential, (channel) =>
      channel.call(SvidServiceService.mintJwtSvid, { audiences: [issuer.url] }),
    );
    const form = {
      grant_type: 'client_credentials',
      resource: INVOICES,
      client_assertion_type: 'urn:ietf:params:oauth:client-assertion-type:jwt-spiffe',
      client_assertion: minted.token,
    };
    const headers = { dpop: await dpopKey.proof('POST', TOKEN) };
    expect(await at(issuer.loginAddress, '/oauth/token', { form, headers })).toMatchObject({
      body: { token_type: 'DPoP' },
    });
  });

  test("only the aliases ask for a certificate, naming the clients' CAs, and they serve no page", async () => {
    const [aliases, pages] = await Promise.all(
      ADDRESSES.map(async (address) => (await run('openssl', ['s_client', '-msg', '-connect', address])).stdout),
    );
    expect(aliases).toMatch(/CertificateRequest.*CN ?= ?Client CA/s);
    expect(pages).toContain('Finished');
    expect(pages).not.toContain('CertificateRequest');
    for (const path of [
      `/oauth/authorize?${new URLSearchParams({ client_id: 'spa', ...parameters() })}`,
      '/login/callback',
    ]) {
      expect(await issuer.https(path)).toMatchObject({
        body: expect.stringContaining(`pages are at ${issuer.loginUrl}`),
      });
    }
  });

  test('both listeners need TLS 1.2 or later, with a suite that BCP 195 recommends', async () => {
    for (const address of ADDRESSES) {
      const with12 = (ciphers) => shakesHands(address, { maxVersion: 'TLSv1.2', ciphers });
      expect(await shakesHands(address, { minVersion: 'TLSv1.3' })).toBe(true);
      expect(await with12('ECDHE-ECDSA-AES128-GCM-SHA256')).toBe(true);
      expect(await with12('ECDHE-ECDSA-AES256-GCM-SHA384')).toBe(true);
      expect(await with12('ALL:!ECDHE+AESGCM:@SECLEVEL=0')).toBe(false);
      expect(
        await shakesHands(address, { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'ALL:@SECLEVEL=0' }),
      ).toBe(false);
      await expect(fetch(`http://${address}/oauth/jwks`)).rejects.toThrow('fetch failed');
    }
  });

  test('every answer to a browser has HSTS', async () => {
    const user = browser();
    await user.authorize(await budget.pushedUrl());
    const pages = user.history.filter(({ url }) => url.origin === issuer.loginUrl);
    const others = [
      await at(issuer.loginAddress, '/missing'),
      await at(issuer.loginAddress, '/oauth/authorize'),
      await spa.push(),
    ];
    for (const { headers } of [...pages, ...others])
      expect(headers['strict-transport-security']).toBe('max-age=63072000');
  });

  test('the authorization endpoint has no CORS, and those that a page calls do', async () => {
    const headers = { origin: 'https://app.example', 'access-control-request-method': 'GET' };
    const allowed = async (method, path) =>
      (await at(issuer.loginAddress, path, { method, headers })).headers['access-control-allow-origin'];
    for (const method of ['GET', 'OPTIONS']) {
      expect(
        await allowed(method, `/oauth/authorize?${new URLSearchParams({ client_id: 'spa', ...parameters() })}`),
      ).toBeUndefined();
      expect(await allowed(method, '/oauth/authorize')).toBeUndefined();
    }
    for (const path of ['/oauth/par', '/oauth/token', '/oauth/revoke'])
      expect(await allowed('OPTIONS', path)).toBe('*');
    const answers = [
      await spa.push({}, { headers }),
      await spa.redeem(await spa.code(), {}, { headers }),
      await spa.redeem('x', {}, { headers }),
    ];
    for (const answer of answers)
      expect(answer.headers).toMatchObject({ 'access-control-allow-origin': '*', 'cache-control': 'no-store' });
  });

  test('grants and refusals are audited and counted, in JSON that holds no credential', async () => {
    const code = await budget.code();
    const { body } = await budget.redeem(code);
    const { jti, grant_id: grantId } = decodeJwt(body.access_token);
    await budget.refresh({ refresh_token: `${body.refresh_token}x` });
    await eventually(() =>
      expect(issuer.process.logs.at(-1)).toMatchObject({
        msg: 'refused',
        operation: '/oauth/token',
        reason: 'invalid_grant',
      }),
    );
    const line = {
      msg: 'token issued',
      audit: true,
      caller: 'budget',
      subject: upstream.subject('alice'),
      jti,
      grantId,
    };
    expect(issuer.process.logs).toContainEqual(expect.objectContaining(line));

    const { stdout, stderr } = issuer.process;
    expect([
      stderr,
      stdout
        .split('\n')
        .slice(0, -1)
        .filter((text) => !text.startsWith('{"level":')),
    ]).toEqual(['', []]);
    expect(issuer.process.logs.filter(({ level }) => level === 'error')).toEqual([]);
    for (const secret of [code, body.refresh_token, 'eyJ']) expect(stdout).not.toContain(secret);
    const metrics = await (await fetch(`http://${issuer.opsAddress}/metrics`)).text();
    expect(metrics).toMatch(
      /^keybound_user_tokens_issued_total\{grant_type="authorization_code",binding="dpop"\} [1-9]/m,
    );
  });
});
