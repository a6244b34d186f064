import { webcrypto, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:https';
import { writeSvidDirectory } from '@keybound/pki';
import { loadIdentity } from '@keybound/sdk';
import { canonicalSerial, serverTlsOptions } from '@keybound/spiffe';
import { freePort, scratchFolder, workloadIdentity } from '@keybound/testing';
import { requireToken } from '@keybound/verify/https';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import * as openid from 'openid-client';
import { Agent, fetch } from 'undici';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { certificates, signingKeys } from '../credentials.js';
import { INVOICES, REDIRECT, rootsOf, upstream } from '../login-scene.js';
import { browser, issuer } from './shared-issuer.js';

const pkcs8 = signingKeys.ES256.privateKey.export({ format: 'der', type: 'pkcs8' });
const key = await webcrypto.subtle.importKey('pkcs8', pkcs8, { name: 'ECDSA', namedCurve: 'P-256' }, false, ['sign']);
const AUTHENTICATION = {
  mTLS: ['bank', openid.TlsClientAuth()],
  'a self-signed certificate': ['pinned', openid.TlsClientAuth()],
  private_key_jwt: ['budget', openid.PrivateKeyJwt({ key, kid: 'ec' })],
  nothing: ['spa', openid.None()],
};

describe('openid-client', () => {
  let api, identity, server;

  beforeAll(async () => {
    await issuer.apply(workloadIdentity('billing/invoices'));
    const [svidDir, port] = [scratchFolder(), await freePort()];
    const files = await issuer.mint('billing/invoices');
    await writeSvidDirectory(svidDir, files);
    api = new URL(`https://127.0.0.1:${port}/invoices`);
    identity = await loadIdentity({ issuer: issuer.address, svidDir, dpop: { origins: [api.origin] } });
    const handler = requireToken(identity.verifier, { scopes: ['invoices.read'] }, (_, response, caller) =>
      response.end(caller.subject),
    );
    // The certificates of these clients are no SVIDs. All that counts is whether a token names the one that is shown.
    const tls = serverTlsOptions(files.credential, files.bundle.roots);
    server = createServer({ ...tls, requestCert: true, rejectUnauthorized: false }, handler);
    await once(server.listen(port, '127.0.0.1'), 'listening');
  });
  afterAll(async () => {
    server?.close().closeAllConnections();
    await identity?.close();
  });

  async function configure(name, authentication, certificate) {
    // The service's SVID names no host.
    const connect = { ca: await rootsOf(issuer), ...certificate?.tls };
    const [toIssuer, toApi] = [
      new Agent({ connect }),
      new Agent({ connect: { ...connect, checkServerIdentity: () => undefined } }),
    ];
    onTestFinished(() => Promise.all([toIssuer.destroy(), toApi.destroy()]));
    const customFetch = (url, init) => fetch(url, { ...init, dispatcher: url === api.href ? toApi : toIssuer });
    const metadata = { use_mtls_endpoint_aliases: certificate !== undefined };
    const options = { [openid.customFetch]: customFetch, execute: [openid.enableNonRepudiationChecks] };
    return openid.discovery(new URL(issuer.url), name, metadata, authentication, options);
  }

  test.each([
    ['mTLS', 'mTLS'],
    ['mTLS', 'DPoP'],
    ['private_key_jwt', 'mTLS'],
    ['private_key_jwt', 'DPoP'],
    ['a self-signed certificate', 'mTLS'],
    ['nothing', 'DPoP'],
  ])(
    'pushes, signs in, redeems, refreshes and calls a service, known by %s and bound by %s',
    async (method, binding) => {
      const [name, authentication] = AUTHENTICATION[method];
      const certificate = certificates[name] ?? (binding === 'mTLS' ? certificates.stranger : undefined);
      const client = await configure(name, authentication, certificate);
      const DPoP = binding === 'DPoP' ? openid.getDPoPHandle(client, await openid.randomDPoPKeyPair()) : undefined;
      const [pkceCodeVerifier, expectedNonce] = [openid.randomPKCECodeVerifier(), openid.randomNonce()];
      const request = {
        redirect_uri: REDIRECT,
        resource: INVOICES,
        scope: 'openid invoices.read',
        nonce: expectedNonce,
        code_challenge: await openid.calculatePKCECodeChallenge(pkceCodeVerifier),
        code_challenge_method: 'S256',
      };
      const back = await browser().authorize(await openid.buildAuthorizationUrlWithPAR(client, request, { DPoP }));
      const first = await openid.authorizationCodeGrant(
        client,
        back,
        { pkceCodeVerifier, expectedNonce },
        {},
        { DPoP },
      );
      const second = await openid.refreshTokenGrant(client, first.refresh_token, {}, { DPoP });

      const sub = upstream.subject('alice');
      expect(first.claims()).toMatchObject({ iss: issuer.url, aud: name, sub });
      for (const { access_token: token, token_type: type, expires_in: lifetime } of [first, second]) {
        expect([type, lifetime, decodeProtectedHeader(token).typ]).toEqual([DPoP ? 'dpop' : 'bearer', 300, 'at+jwt']);
        expect(decodeJwt(token)).toEqual({
          ...{ iss: issuer.url, sub, client_id: name, aud: INVOICES, scope: 'invoices.read' },
          ...{
            iat: expect.any(Number),
            exp: expect.any(Number),
            jti: expect.any(String),
            grant_id: expect.any(String),
          },
          cert_serial: certificate && canonicalSerial(new X509Certificate(certificate.tls.cert).serialNumber),
          cnf: DPoP ? { jkt: await DPoP.calculateThumbprint() } : { 'x5t#S256': certificate.thumbprint },
        });
        const response = await openid.fetchProtectedResource(client, token, api, 'GET', undefined, undefined, { DPoP });
        expect(await response.text()).toBe(sub);
      }
      const thief = await configure(name, authentication, undefined);
      await expect(openid.fetchProtectedResource(thief, second.access_token, api, 'GET')).rejects.toMatchObject({
        status: 401,
      });
      await expect(
        openid.fetchProtectedResource(client, first.id_token, api, 'GET', undefined, undefined, { DPoP }),
      ).rejects.toMatchObject({ status: 401 });
    },
  );
});
