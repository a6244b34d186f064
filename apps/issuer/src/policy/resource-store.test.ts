import 'reflect-metadata';
import { createLogger } from '@keybound/daemon';
import { keyOf } from '@keybound/resources';
import { TrustDomain } from '@keybound/spiffe';
import { scratchFolder, TestCa, workloadIdentity } from '@keybound/testing';
import { DAY, systemClock } from '@keybound/timing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { LOCAL_CALLER } from '../request/caller.js';
import { Database } from '../storage/database.js';
import { resourceTable } from '../storage/tables.js';
import { ResourceIndex } from './resource-index.js';
import { ResourceStore } from './resource-store.js';

const SETTINGS = {
  trustDomain: TrustDomain.parse('example.org'),
  maxSvidTtl: DAY,
  allowDnsName: [],
  serverName: [],
  clusterDomain: 'cluster.local',
};
const CART = workloadIdentity('shop/cart');
const KEY = keyOf(CART);

async function open() {
  const database = await Database.open({ dataDir: scratchFolder() }, createLogger('test', 'silent'), systemClock);
  onTestFinished(() => database.onApplicationShutdown());
  const [index, lines] = [new ResourceIndex(SETTINGS), []];
  const audit = { resourceChanged: (_, before, after) => lines.push(after ? 'applied' : 'deleted') };
  const signer = { exclusionOf: (name) => (name.startsWith('bad.') ? `${name} is excluded` : undefined) };
  const store = new ResourceStore(
    SETTINGS,
    database,
    index,
    audit,
    systemClock,
    { ring: { svidSigner: { signer } } },
    { write: async () => [], readSince: async () => [] },
    { add() {}, publishAll() {} },
  );
  await store.onModuleInit();
  const exclusively = database.exclusively.bind(database);
  const lost = () => Promise.reject(new Error('the connection broke'));
  return {
    store,
    index,
    lines,
    apply: (...resources) =>
      store.apply(
        resources.map((resource) => JSON.stringify(resource)),
        LOCAL_CALLER,
      ),
    remove: () => store.delete({ kind: CART.kind, ...CART.metadata }, LOCAL_CALLER),
    stored: async () => (await database.snapshot((manager) => manager.find(resourceTable))).map(({ id }) => id),
    loseAnswer: () =>
      vi.spyOn(database, 'exclusively').mockImplementationOnce((...call) => exclusively(...call).then(lost)),
    loseCommit: () =>
      vi
        .spyOn(database, 'exclusively')
        .mockImplementationOnce((topic, work) => exclusively(topic, (...call) => work(...call).then(lost))),
  };
}

test('a commit that was made, though it was reported as failed, is audited and counts for the next', async () => {
  const { apply, remove, stored, loseAnswer, lines } = await open();
  await apply(CART);
  loseAnswer();
  await expect(remove()).rejects.toThrow('broke');
  expect((await apply(CART)).changes).toEqual(['created']);
  expect([await stored(), lines]).toEqual([[KEY], ['applied', 'deleted', 'applied']]);
});

test('a commit that failed reaches neither the index nor the audit log, then or later', async () => {
  const { apply, stored, loseCommit, index, lines } = await open();
  loseCommit();
  await expect(apply(CART)).rejects.toThrow('broke');
  await apply();
  expect([await stored(), index.keys, lines]).toEqual([[], [], []]);
  expect((await apply(CART)).changes).toEqual(['created']);
});

test('an apply that takes several statements is stored whole', async () => {
  const { apply, stored, index } = await open();
  await apply(...Array.from({ length: 501 }, (_, n) => workloadIdentity(`shop/w${n}`)));
  expect(index.keys).toHaveLength(501);
  expect((await stored()).sort()).toEqual(index.keys);
});

test("a name that the CA excludes is refused in an apply, and reported in a cluster's resource", async () => {
  const { apply, store } = await open();
  const identity = workloadIdentity('shop/cart', { dnsNames: ['good.shop.svc', 'bad.shop.svc'] });
  const problems = [{ field: 'spec.dnsNames[1]', message: expect.stringContaining('bad.shop.svc is excluded') }];
  expect(await apply(workloadIdentity('shop/web'), identity)).toEqual({ problems: [{ ...problems[0], index: 1 }] });
  expect(await store.putFromCluster(JSON.stringify(identity), LOCAL_CALLER)).toMatchObject({ inForce: true, problems });
});

test('a trust domain whose SVIDs Go cannot parse is not federated', async () => {
  const { apply } = await open();
  const spec = {
    trustDomain: 'corp.example.',
    bundleEndpointUrl: 'https://corp.example/bundle',
    bundleEndpointProfile: 'https_web',
  };
  const partner = { apiVersion: CART.apiVersion, kind: 'FederatedTrustDomain', metadata: { name: 'corp' }, spec };
  expect((await apply(partner)).problems).toMatchObject([{ field: 'spec.trustDomain' }]);
});

test("a cluster's OAuthClient that any workload could be is not in force", async () => {
  const { store, stored } = await open();
  const certificate = { subject: 'O=Keybound', caCertificates: String((await TestCa.create()).root.certificate) };
  const spec = { displayName: 'Bank', redirectUris: ['https://bank.example/back'], certificate };
  const client = { apiVersion: CART.apiVersion, kind: 'OAuthClient', metadata: { name: 'bank' }, spec };
  const verdict = await store.putFromCluster(JSON.stringify(client), LOCAL_CALLER);
  expect(verdict).toMatchObject({ inForce: false, problems: [{ field: 'spec.certificate.subject' }] });
  expect(await stored()).toEqual([]);
});
