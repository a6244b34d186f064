import { X509Certificate } from 'node:crypto';
import { TokenServiceService } from '@keybound/protocol';
import { privateKeyToPem } from '@keybound/spiffe';
import { accessPolicy, eventually, TestCa, workloadId, workloadIdentity } from '@keybound/testing';
import { describe, expect, test } from 'vitest';
import { federatedTrustDomain, pemOf, serveDocuments } from '../../../integration/federation/scene.js';
import { oauth, revoke } from '../../../integration/revocation-scene.js';
import { CA, certificates, makeCertificate } from '../credentials.js';
import { INVOICES, oauthClient, RawClient, refused, upstream } from '../login-scene.js';
import { denied, SERVED, startApi } from '../user-api.js';
import { budget, issuer } from './shared-issuer.js';

const api = await startApi(issuer);
const LEDGER = workloadId('books/ledger');

/** With its leaf alone, the issuer's gate does not know it for an SVID. */
const presented = ({ svid, privateKey }, chain = svid.chain) => ({
  tls: { cert: chain.join(''), key: privateKeyToPem(privateKey) },
});

describe("a user's token that is bound to an SVID", () => {
  test.each([
    ['serial', 'its chain'],
    ['spiffeId', 'its chain'],
    ['spiffeId', 'no chain'],
  ])('ends everywhere when its %s is revoked, if it came with %s', async (kind, chain) => {
    const rule = { from: INVOICES, onBehalfOf: [upstream.subject('alice')] };
    await issuer.apply(
      ...['billing/invoices', 'books/ledger', 'shop/app'].map((name) => workloadIdentity(name)),
      accessPolicy('books/ledger', {}, { allow: [rule] }),
    );
    const [app, invoices, ledger] = await Promise.all(
      ['shop/app', 'billing/invoices', 'books/ledger'].map(async (name) => (await issuer.mint(name)).credential),
    );
    const certificate = presented(app, chain === 'no chain' ? [app.svid.leaf] : undefined);
    const { body: tokens } = await budget.redeem(await budget.code(), {}, { certificate });
    const subjectToken = tokens.access_token;
    const exchange = () =>
      issuer.as(invoices, (channel) =>
        channel.call(TokenServiceService.exchangeToken, { audience: LEDGER, scopes: [], subjectToken }),
      );
    const { accessToken: derived } = await exchange();
    const isActive = async (credential, token) =>
      (await oauth(issuer, 'introspect', credential, { token })).body.active;
    const activity = async () => [await isActive(invoices, subjectToken), await isActive(ledger, derived)];
    expect(await api.withCertificate(subjectToken, certificate)).toMatchObject(SERVED);
    expect(await activity()).toEqual([true, true]);

    const undo = await revoke(issuer, { [kind]: kind === 'serial' ? app.svid.serial : String(app.svid.id) });
    await eventually(async () =>
      expect(await api.withCertificate(subjectToken, certificate)).toMatchObject(denied('revoked')),
    );
    expect(await activity()).toEqual([false, false]);
    await expect(exchange()).rejects.toMatchObject({ code: 'invalid_subject_token' });
    expect(await budget.refresh(tokens, {}, { certificate })).toMatchObject(refused('invalid_client', 'revoked'));
    // The client's own key has not been revoked.
    expect(await budget.refresh(tokens)).toMatchObject(SERVED);
    await undo();
    await eventually(async () => expect(await api.withCertificate(subjectToken, certificate)).toMatchObject(SERVED));
  });
});

test("revoking the serial of a client's own certificate ends its tokens everywhere", async () => {
  const certificate = makeCertificate('/CN=lost');
  const { body: tokens } = await budget.redeem(await budget.code(), {}, { certificate });
  await issuer.apply(workloadIdentity('billing/invoices'));
  const { credential } = await issuer.mint('billing/invoices');
  const isActive = async () =>
    (await oauth(issuer, 'introspect', credential, { token: tokens.access_token })).body.active;
  expect(await isActive()).toBe(true);
  await revoke(issuer, { serial: new X509Certificate(certificate.tls.cert).serialNumber });
  await eventually(async () =>
    expect(await api.withCertificate(tokens.access_token, certificate)).toMatchObject(denied('revoked')),
  );
  expect(await budget.refresh(tokens, {}, { certificate })).toMatchObject(refused('invalid_client', 'revoked'));
  expect(await isActive()).toBe(false);
  expect(await budget.refresh(tokens, {}, { certificate: certificates.stranger })).toMatchObject(SERVED);
});

describe('an OAuthClient that any workload could be', () => {
  const register = (subject, caCertificates) =>
    issuer.apply(oauthClient('anyone', { certificate: { subject, caCertificates } }));

  test("is refused at apply, with the mesh's CA", async () => {
    const { svid } = (await issuer.mint('shop/checkout')).credential;
    for (const ca of [svid.chain[1], ...(await issuer.roots())]) {
      await expect(register(svid.leaf.subject, String(ca))).rejects.toThrow("every workload's certificate");
      await expect(register('CN=app', String(ca))).rejects.toThrow('signs for any workload');
    }
  });

  test('is refused at authentication, once the domain of its CA is federated', async () => {
    const signer = makeCertificate('/CN=Partner mesh', { extensions: CA });
    const extensions = ['subjectAltName=URI:spiffe://partner.example/any', 'keyUsage=critical,digitalSignature'];
    const certificate = makeCertificate('/O=Partner', { signer, extensions });
    const push = () => new RawClient(issuer, 'anyone').push({}, { certificate });
    await register('O=Partner', signer.tls.cert);
    // Policy is asked only once the client has been authenticated.
    expect(await push()).toMatchObject(refused('invalid_target'));
    const webCa = await TestCa.create();
    const { url } = await serveDocuments(
      await webCa.issue(INVOICES, { dnsNames: ['localhost'] }),
      webCa.bundle.roots,
      {},
    );
    const endpoint = { bundleEndpointUrl: url, bundleEndpointProfile: 'https_web', caCertificates: pemOf(webCa) };
    await issuer.apply(federatedTrustDomain('partner.example', endpoint));
    expect(await push()).toMatchObject(refused('invalid_client', "a workload's SVID"));
    await issuer.delete('FederatedTrustDomain', 'partner.example');
  });
});
