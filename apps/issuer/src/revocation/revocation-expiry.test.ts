import { digestOf } from '@keybound/protocol';
import { keyOf } from '@keybound/resources';
import { TrustDomain } from '@keybound/spiffe';
import { scratchFolder } from '@keybound/testing';
import { DAY, HOUR, MINUTE, systemClock } from '@keybound/timing';
import { expect, onTestFinished, test } from 'vitest';
import { ResourceIndex } from '../policy/resource-index.js';
import { ResourceStore } from '../policy/resource-store.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { LOCAL_CALLER } from '../request/caller.js';
import { Database } from '../storage/database.js';
import { issuanceTable } from '../storage/tables.js';
import { Horizons } from './horizons.js';
import { CLOCK_SKEW_MS } from '../policy/token-horizon.js';
import { RevocationExpiry } from './revocation-expiry.js';

const STOLEN = '4111111111111111aaaaaaaaaaaaaaaa';
const RENEWED = '4111111111111111bbbbbbbbbbbbbbbb';
const MINTED = '4222222222222222aaaaaaaaaaaaaaaa';
const json = (name, spec) =>
  JSON.stringify({ apiVersion: 'keybound.dev/v1alpha1', kind: 'Revocation', metadata: { name }, spec });

async function setUp(latestBeforeStart?: number, aheadMs = 0) {
  const trustDomain = TrustDomain.parse('example.org');
  const settings = { trustDomain, maxTokenTtl: HOUR, maxSvidTtl: 5 * HOUR, serverName: [], allowDnsName: [] };
  const database = await Database.open({ dataDir: scratchFolder() });
  onTestFinished(() => database.onApplicationShutdown());
  const resources = new ResourceIndex(settings);
  const store = new ResourceStore(
    settings,
    database,
    resources,
    { record() {}, resourceChanged() {} },
    systemClock,
    undefined,
    { write: async () => [], readSince: async () => [] },
    { add() {}, publishAll() {} },
  );
  await store.onModuleInit();
  const revocations = new RevocationIndex(resources);
  const now = Date.now();
  const time = { latestBeforeStart, latest: now + aheadMs, read: () => ({ now, settled: now }) };
  const keys = [{ purpose: 'token', expiresAt: now + 7 * DAY }];
  const horizons = new Horizons(settings, database, { ring: { keys } }, time);
  const expiry = new RevocationExpiry(console, resources, revocations, store, horizons, time, systemClock);
  const apply = (specs) =>
    store.apply(
      Object.entries(specs).map(([name, spec]) => json(name, spec)),
      LOCAL_CALLER,
    );
  const namesAfter = async (ms) => {
    await expiry.sweep(now + ms);
    return resources.keys.map((key) => resources.get(key).metadata.name);
  };
  const record = (lifetimes, lineage) => {
    const common = { spiffeId: '', signerId: '', thumbprint: '', attestedBy: 'renewal', lineage, issuedAt: now };
    const rows = Object.entries(lifetimes).map(([serial, ttlMs]) => ({ ...common, serial, expiresAt: now + ttlMs }));
    return database.transaction((manager) => manager.insert(issuanceTable, rows));
  };
  return { database, record, resources, store, revocations, now, apply, namesAfter };
}

test('each entry leaves once nothing that it covers can be valid, and a ban never does', async () => {
  const { record, now, apply, namesAfter } = await setUp();
  await record({ [STOLEN]: MINUTE, [RENEWED]: 7 * HOUR, [`5${STOLEN.slice(1)}`]: DAY }, 'a join token');
  await record({ [MINTED]: 3 * HOUR }, null);
  const expiresAt = new Date(now + MINUTE).toISOString();
  await apply({
    a: { jti: 'a', expiresAt },
    b: { jti: 'b' },
    c: { serial: MINTED },
    d: { serial: STOLEN, expiresAt },
    e: { spiffeId: 'spiffe://example.org/ns/a/sa/b' },
  });
  const times = [MINUTE + CLOCK_SKEW_MS - 1, HOUR, 3 * HOUR, 7 * HOUR, 1000 * DAY];
  const seen = [];
  for (const time of times) seen.push((await namesAfter(time)).join(''));
  expect(seen).toEqual(['abcde', 'bcde', 'cde', 'de', 'e']);
});

test('a line stays revoked for as long as a renewal that a restore has lost could last', async () => {
  const { record, apply, namesAfter } = await setUp();
  await record({ [STOLEN]: -HOUR }, 'a join token');
  await apply({ a: { serial: STOLEN } });
  expect([await namesAfter(5 * HOUR), await namesAfter(6 * HOUR)]).toEqual([['a'], []]);
});

test("a serial that is not on record, such as a partner's, leaves only at a stated time", async () => {
  const { now, apply, namesAfter } = await setUp();
  await apply({ a: { serial: STOLEN }, b: { serial: 'ff', expiresAt: new Date(now + DAY).toISOString() } });
  expect([await namesAfter(DAY), await namesAfter(1000 * DAY)]).toEqual([['a', 'b'], ['a']]);
});

test('an entry leaves although its record has been pruned meanwhile', async () => {
  const { database, record, apply, namesAfter } = await setUp();
  await record({ [MINTED]: HOUR }, null);
  await apply({ a: { serial: MINTED } });
  expect(await namesAfter(MINUTE)).toEqual(['a']);
  await database.transaction((manager) => manager.deleteAll(issuanceTable));
  expect(await namesAfter(2 * HOUR)).toEqual([]);
});

test('after a restart, a token may be from a time when --max-token-ttl was longer', async () => {
  const { apply, namesAfter } = await setUp(Date.now());
  await apply({ a: { jti: 'a' } });
  expect([await namesAfter(23 * HOUR), await namesAfter(25 * HOUR)]).toEqual([['a'], []]);
});

test('after the clock was ahead, a token may have a later date, though none that outlasts its key', async () => {
  for (const [aheadMs, endMs] of [
    [5 * HOUR, 6 * HOUR],
    [365 * DAY, 7 * DAY],
  ]) {
    const { apply, namesAfter } = await setUp(undefined, aheadMs);
    await apply({ a: { jti: 'a' } });
    expect([await namesAfter(endMs), await namesAfter(endMs + HOUR)]).toEqual([['a'], []]);
  }
});

test("a cluster's entry leaves the list, and its resource stays for the operator", async () => {
  const { store, revocations, namesAfter } = await setUp();
  await store.putFromCluster(json('a', { jti: 'a' }), LOCAL_CALLER);
  expect(revocations.has(digestOf.jti('a'))).toBe(true);
  expect(await namesAfter(DAY)).toEqual(['a']);
  await store.putFromCluster(json('a', { jti: 'a' }), LOCAL_CALLER);
  expect(revocations.has(digestOf.jti('a'))).toBe(false);
});

test('what two entries revoke stays revoked until both have gone', async () => {
  const { store, resources, revocations, apply } = await setUp();
  await apply({ a: { serial: STOLEN }, b: { serial: RENEWED } });
  const seen = [];
  for (const name of 'ab') {
    const resource = { kind: 'Revocation', namespace: '', name };
    await store.delete(resource, LOCAL_CALLER);
    seen.push([resources.get(keyOf(resource)), revocations.has(digestOf.serial(STOLEN))]);
  }
  expect(seen).toEqual([
    [undefined, true],
    [undefined, false],
  ]);
});
