// Two real issuers. We check the partner's endpoint by its SVID, and it checks ours by a web certificate.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { loadIdentity } from '@keybound/sdk';
import { certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { accessPolicy, eventually, scratchFolder, TestCa, TestIssuer, workloadIdentity } from '@keybound/testing';
import { decodeJwt } from 'jose';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { federatedTrustDomain, pemOf, serveCaller, statusBecomes } from '../../integration/federation/scene.js';
import { caJson } from './authority-support.js';

const BRIEF = ['--refresh-hint', '1s', '--svid-ttl', '10s'];
let ours: TestIssuer;
let partner: TestIssuer;

beforeAll(async () => {
  const webCa = await TestCa.create('web.example');
  const web = await webCa.issue('spiffe://web.example/site', { dnsNames: ['localhost'] });
  const [certFile, keyFile] = [join(scratchFolder(), 'web.crt'), join(scratchFolder(), 'web.key')];
  await writeFile(certFile, certificatesToPem(web.svid.chain));
  await writeFile(keyFile, privateKeyToPem(web.privateKey));
  [ours, partner] = await Promise.all([
    TestIssuer.start({ args: ['--https-cert-file', certFile, '--https-key-file', keyFile] }),
    TestIssuer.start({ trustDomain: 'partner.example', args: BRIEF }),
  ]);
  await ours.apply(
    workloadIdentity('shop/orders'),
    accessPolicy('shop/orders', { [partner.id('depot/stock')]: [] }),
    federatedTrustDomain('partner.example', {
      bundleEndpointUrl: `${partner.url}/spiffe/bundle`,
      bundleEndpointProfile: 'https_spiffe',
      endpointSpiffeId: 'spiffe://partner.example/keybound/issuer',
      bootstrapBundle: await readFile(partner.trustBundle, 'utf8'),
    }),
  );
  await partner.apply(
    workloadIdentity('depot/stock'),
    accessPolicy('depot/stock', { [ours.id('shop/orders')]: [] }),
    federatedTrustDomain('example.org', {
      bundleEndpointUrl: `${ours.url}/spiffe/bundle`,
      bundleEndpointProfile: 'https_web',
      caCertificates: pemOf(webCa),
    }),
  );
  await statusBecomes(ours, 'partner.example', { roots: 1, problem: '' });
  await statusBecomes(partner, 'example.org', { roots: 1, problem: '' });
});
afterAll(() => Promise.all([ours.stop(), partner.stop()]));

async function joined(issuer, workload, federatedIssuers) {
  const joinToken = await issuer.joinToken(workload);
  const identity = await loadIdentity({
    issuer: issuer.address,
    trustBundle: issuer.trustBundle,
    joinToken,
    federatedIssuers,
  });
  onTestFinished(() => identity.close());
  return identity;
}

/** Resolves to a function that makes one call each way. */
async function connect() {
  const orders = await joined(ours, 'shop/orders', { 'partner.example': partner.address });
  const stock = await joined(partner, 'depot/stock', { 'example.org': ours.address });
  const [ordersUrl, stockUrl] = [await serveCaller(orders), await serveCaller(stock)];
  return async () => {
    expect(await (await orders.fetch(stock.id)(stockUrl)).text()).toBe(ours.id('shop/orders'));
    expect(await (await stock.fetch(orders.id)(ordersUrl)).text()).toBe(partner.id('depot/stock'));
  };
}

test('workloads call each other across the domains', async () => {
  const callBothWays = await connect();
  await callBothWays();
});

test("a scope that the partner's policy adds reaches a token that our workload holds", async () => {
  const [orders, stock] = [
    await joined(ours, 'shop/orders', { 'partner.example': partner.address }),
    partner.id('depot/stock'),
  ];
  const scope = async () => decodeJwt(await orders.token(stock)).scope;
  // Our certificates last an hour, so nothing but the partner's feed replaces the token.
  expect(await scope()).toBeUndefined();
  await partner.apply(accessPolicy('depot/stock', { [ours.id('shop/orders')]: ['count'] }));
  await eventually(async () => expect(await scope()).toBe('count'));
});

test('a missing or wrong entry in federatedIssuers is named, and no other issuer can stand in', async () => {
  const stock = partner.id('depot/stock');
  await expect((await joined(ours, 'shop/orders', {})).token(stock)).rejects.toThrow('federatedIssuers');
  const misled = await joined(ours, 'shop/orders', {
    'partner.example': ours.address,
    'third.example': partner.address,
  });
  await expect(misled.token(stock)).rejects.toThrow(/certificate/);
  await expect(misled.token('spiffe://third.example/api')).rejects.toMatchObject({ code: 'not_federated' });
});

test("no call fails through the partner's root rotation, and we still know it after a restart", async () => {
  const callBothWays = await connect();
  const [oldRoot] = await partner.roots();
  await caJson(partner, 'rotate');
  const failures = [];
  await eventually(async () => {
    await callBothWays().catch((error) => failures.push(error));
    expect((await partner.roots()).some(({ raw }) => raw.equals(oldRoot.raw))).toBe(false);
  }, 90_000);
  expect(failures).toEqual([]);

  await ours.restart();
  await statusBecomes(ours, 'partner.example', {
    roots: 1,
    problem: '',
    fetchedAt: expect.toSatisfy((time) => time > 0),
  });
  expect(await ours.token((await partner.mint('depot/stock')).credential, 'shop/orders')).toBeTruthy();
});
