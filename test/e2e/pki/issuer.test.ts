import { Bundle, toBundleDocument, TrustDomain } from '@keybound/spiffe';
import { accessPolicy, eventually, httpsRequest, keybound, TestCa, workloadIdentity } from '@keybound/testing';
import { DAY } from '@keybound/timing';
import { expect, test } from 'vitest';
import {
  federatedTrustDomain,
  identityOf,
  serveCaller,
  serveDocuments,
  statusBecomes,
} from '../../integration/federation/scene.js';
import { caFlags, failedStart, fingerprints, save, startIssuer } from '../lifecycle/authority-support.js';
import { certify, mintUnder, NO_KEY_IDS } from './scene.js';

const status = async ({ dataDir }) => JSON.parse((await keybound(['status', '--json', '--data-dir', dataDir])).stdout);

test('a root without a key identifier is warned of, and a new key under its name is refused', async () => {
  const [old, namesake] = [1, 2].map(() => certify('Root', { extensions: NO_KEY_IDS }));
  const file = save(old.pem + old.keyPem);
  const issuer = await startIssuer({ args: caFlags(file) });
  expect((await issuer.process.logged('some peers will refuse your CA')).warning).toContain(
    'no subject key identifier',
  );
  expect((await status(issuer)).findings).toEqual([]);

  save(namesake.pem + namesake.keyPem, file);
  expect((await issuer.process.logged('keeping the last CA')).problem).toContain('has the same name');
  expect((await status(issuer)).findings).toMatchObject([{ part: 'ca', state: 'degraded' }]);
  expect(fingerprints(await issuer.roots())).toEqual(fingerprints(old.chain));
  await issuer.stop();
  expect(await failedStart(caFlags(file), issuer)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('has the same name'),
  });
});

test('a partner whose anchor is an issuing CA, among 40 expired roots, gets a token and calls a service', async () => {
  const [JOB, PARTNER] = ['spiffe://partner.example/job', 'partner.example'];
  const issuing = certify('Issuing', { parent: certify('Corporate') });
  const expired = await TestCa.create(PARTNER, { now: Date.now() - 9 * DAY, notAfter: Date.now() - DAY });
  const documentOf = (roots) => toBundleDocument(new Bundle(TrustDomain.parse(PARTNER), roots), 1);
  const credential = await mintUnder(issuing, JOB);
  const document = documentOf([issuing.certificate, ...Array(40).fill(expired.root.certificate)]);
  const endpoint = await serveDocuments(credential, issuing.chain, document);
  const issuer = await startIssuer();
  await issuer.apply(
    workloadIdentity('billing/payments'),
    accessPolicy('billing/payments', { [JOB]: [] }),
    federatedTrustDomain(PARTNER, {
      bundleEndpointUrl: endpoint.url,
      bundleEndpointProfile: 'https_spiffe',
      endpointSpiffeId: JOB,
      bootstrapBundle: issuing.pem,
    }),
  );
  await statusBecomes(issuer, PARTNER, { roots: 1, problem: '' });
  const url = await serveCaller(await identityOf(issuer, 'billing/payments'));
  const headers = { authorization: `Bearer ${await issuer.token(credential, 'billing/payments')}` };
  const options = { roots: await issuer.roots(), credential, headers, checkServerIdentity: () => undefined };
  expect(await httpsRequest(url, options)).toMatchObject({ status: 200, body: JOB });
  const forged = await mintUnder(issuing, issuer.id('shop/checkout'));
  await expect(issuer.token(forged, 'billing/payments')).rejects.toMatchObject({ code: 'unauthenticated' });

  endpoint.answer = documentOf(expired.bundle.roots);
  await eventually(async () =>
    expect((await status(issuer)).findings).toMatchObject([{ part: 'federation', state: 'degraded' }]),
  );
});
