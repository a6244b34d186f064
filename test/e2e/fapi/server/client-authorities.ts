import { run, workloadId } from '@keybound/testing';
import { describe, expect, test } from 'vitest';
import { CA, makeCertificate } from '../credentials.js';
import { INVOICES, oauthClient, RawClient, refused } from '../login-scene.js';
import { issuer } from './shared-issuer.js';

const CHECKOUT = workloadId('shop/checkout');
const FORM = { grant_type: 'client_credentials', client_id: CHECKOUT, resource: INVOICES };

const register = (caCertificates) =>
  issuer.apply(oauthClient('partner', { certificate: { subject: 'CN=partner', caCertificates } }));

describe("a client's CA", () => {
  test("that has the name of one of the issuer's spoils no workload's handshake", async () => {
    const { credential } = await issuer.mint('shop/checkout');
    for (const { subject } of [credential.svid.chain[1], ...(await issuer.roots())]) {
      const extensions = [...CA, 'subjectKeyIdentifier=none', 'authorityKeyIdentifier=none'];
      await register(makeCertificate(`/${subject.replaceAll('\n', '/')}`, { extensions }).tls.cert);
      expect(await issuer.https('/oauth/token', { credential, form: FORM })).toMatchObject({ status: 200 });
    }
  });

  test('is named in the handshake, and vouches for nothing there', async () => {
    const signer = makeCertificate('/CN=Partner CA', { extensions: CA });
    await register(signer.tls.cert);
    expect((await run('openssl', ['s_client', '-connect', issuer.httpsAddress])).stdout).toMatch(/CN ?= ?Partner CA/);
    const extensions = [`subjectAltName=URI:${CHECKOUT}`, 'keyUsage=critical,digitalSignature'];
    const certificate = makeCertificate('/CN=partner', { signer, extensions });
    expect(await new RawClient(issuer, CHECKOUT).post('/oauth/token', FORM, { certificate })).toMatchObject(
      refused('invalid_client', 'UNABLE_TO_VERIFY_LEAF_SIGNATURE'),
    );
    // Policy is asked only once the client has been authenticated.
    expect(await new RawClient(issuer, 'partner').push({}, { certificate })).toMatchObject(refused('invalid_target'));
  });

  test('must have a name', async () => {
    await expect(register(makeCertificate('/', { extensions: CA }).tls.cert)).rejects.toThrow('must have a subject');
  });

  test('must be exactly one certificate in DER', async () => {
    const base64 = makeCertificate('/CN=Partner CA', { extensions: CA }).tls.cert.replace(/-----[A-Z ]+-----/g, '');
    const der = Buffer.from(base64, 'base64');
    const pemOf = (...parts) =>
      `-----BEGIN CERTIFICATE-----\n${Buffer.concat(parts).toString('base64')}\n-----END CERTIFICATE-----\n`;
    const UNREADABLE = /certificate 1 is (damaged|not a certificate, but several)/;
    await register(pemOf(der));
    for (const pem of [pemOf(der, der), pemOf(Buffer.of(0x30, 0x83, 0), der.subarray(2))]) {
      await expect(register(pem)).rejects.toThrow(UNREADABLE);
      await expect(issuer.apply(oauthClient('partner', { selfSignedCertificates: pem }))).rejects.toThrow(UNREADABLE);
    }
  });
});
