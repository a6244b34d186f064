import 'reflect-metadata';
import { digestOf } from '@keybound/protocol';
import { TrustDomain } from '@keybound/spiffe';
import { eventually, FakeClock, scratchFolder } from '@keybound/testing';
import { HOUR, systemClock } from '@keybound/timing';
import { expect, onTestFinished, test } from 'vitest';
import { ResourceIndex } from '../../policy/resource-index.js';
import { ResourceStore } from '../../policy/resource-store.js';
import { RevocationIndex } from '../../policy/revocation-index.js';
import { LOCAL_CALLER } from '../../request/caller.js';
import { Grants } from '../../revocation/grants.js';
import { Revoker } from '../../revocation/revoker.js';
import { backUp, restore } from '../../storage/backup/index.js';
import { Database } from '../../storage/database.js';
import { loginTable } from '../../storage/login-table.js';
import { Pruner } from '../../storage/pruner.js';
import { authorityTable } from '../../storage/tables.js';
import { LoginStore } from './login-store.js';

const [ANN, BOB] = ['https://login.example#ann', 'https://login.example#bob'];
const JWKS = JSON.stringify({
  keys: [
    {
      kty: 'EC',
      crv: 'P-256',
      x: 'l8tFrhx-34tV3hRICRDY9zCkDlpBhF42UQUfWVAWBFs',
      y: '9VE4jf_Ok_o64zbTTlcuNJajHmt6v9TDVrU0CdvGRDA',
    },
  ],
});
const json = (kind, name, spec) =>
  JSON.stringify({ apiVersion: 'keybound.dev/v1alpha1', kind, metadata: { name }, spec });
const client = (spec = {}, name = 'app') =>
  json('OAuthClient', name, { displayName: 'App', redirectUris: ['https://app.example/'], jwks: JWKS, ...spec });

async function setUp(dataDir = scratchFolder(), clock = systemClock) {
  const settings = { trustDomain: TrustDomain.parse('example.org'), serverName: [], allowDnsName: [] };
  const database = await Database.open({ dataDir });
  onTestFinished(() => database.onApplicationShutdown());
  const index = new ResourceIndex(settings);
  const resources = new ResourceStore(
    settings,
    database,
    index,
    { record() {}, resourceChanged() {} },
    clock,
    undefined,
    { write: async () => [], readSince: async () => [] },
    { add() {}, publishAll() {} },
  );
  await resources.onModuleInit();
  const apply = async (document) => expect(await resources.apply([document], LOCAL_CALLER)).toHaveProperty('changes');
  const remove = (kind, name) => resources.delete({ kind, namespace: '', name }, LOCAL_CALLER);
  await apply(client());
  const horizons = { ofTokensIssuedBy: (time) => time + HOUR };
  const store = new LoginStore(database, index, new Revoker(index, resources, horizons, clock), clock);
  const of = (model) => store.adapterFor(model);
  const signIn = async (grantId, accountId = ANN, clientId = 'app') => {
    await of('Grant').upsert(grantId, { accountId, clientId }, 600);
    await of('RefreshToken').upsert(`refresh-${grantId}`, { accountId, clientId, grantId }, 600);
  };
  const works = async (grantId) =>
    [await of('Grant').find(grantId), await of('RefreshToken').find(`refresh-${grantId}`)].some(Boolean);
  const [revocations, grants] = [new RevocationIndex(index), new Grants(database, index, systemClock)];
  return { dataDir, database, resources, revocations, grants, apply, remove, of, signIn, works };
}

async function outcomesOf(attempt) {
  const results = await Promise.allSettled([attempt(), attempt(), attempt()]);
  return results.map(({ reason }) => reason?.error ?? 'ok').sort();
}

test.each([
  ['AuthorizationCode', 'invalid_grant'],
  ['PushedAuthorizationRequest', 'invalid_request_uri'],
])(
  'of several requests that consume one %s, one succeeds, and saving it again revives nothing',
  async (model, error) => {
    const { of } = await setUp();
    await of(model).upsert('id', { scope: 'a' }, 60);
    expect(await outcomesOf(() => of(model).consume('id'))).toEqual([error, error, 'ok']);
    await of(model).upsert('id', { scope: 'b' }, 60);
    expect(await of(model).find('id')).toEqual({ jti: 'id', scope: 'b', consumed: expect.any(Number) });
  },
);

test.each(['AuthorizationCode', 'RefreshToken'])('the loser of a race for one %s ends the grant', async (model) => {
  const { of, signIn, works, revocations } = await setUp();
  await Promise.all([signIn('raced'), signIn('other')]);
  await of(model).upsert('id', { clientId: 'app', grantId: 'raced' }, 60);
  expect(await outcomesOf(() => of(model).consume('id'))).toEqual(['invalid_grant', 'invalid_grant', 'ok']);
  expect([await works('raced'), await works('other')]).toEqual([false, true]);
  expect([...revocations.digests]).toEqual([digestOf.grant('raced')]);
});

test('a leap ahead erases no grant, and makes no used jti new', async () => {
  const clock = new FakeClock();
  const { of, signIn, works } = await setUp(undefined, clock);
  const use = () => of('ReplayDetection').upsert('id', { iss: 'app' }, 60);
  await Promise.all([signIn('grant'), use()]);
  clock.jump(2 * HOUR);
  expect(await works('grant')).toBe(false);
  await expect(use()).rejects.toMatchObject({ error: 'invalid_request' });
  clock.jump(-2 * HOUR);
  expect(await works('grant')).toBe(true);
  await expect(use()).rejects.toMatchObject({ error: 'invalid_request' });
});

test('of several requests that record one jti, one succeeds', async () => {
  const { of } = await setUp();
  const outcomes = await outcomesOf(() => of('ReplayDetection').upsert('id', { iss: 'app' }, 60));
  expect(outcomes).toEqual(['invalid_request', 'invalid_request', 'ok']);
});

test('a backup restores the records, and holds nothing that could be presented', async () => {
  const { of, dataDir, database } = await setUp();
  await database.transaction((manager) => manager.insert(authorityTable, { trustDomain: 'example.org', sequence: 0 }));
  const records = {
    AuthorizationCode: { jti: 'secret-code', clientId: 'app' },
    RefreshToken: { jti: 'secret-refresh', clientId: 'app' },
    Session: { jti: 'secret-session', uid: 'uid' },
    Interaction: {
      jti: 'secret-flow',
      returnTo: '/secret-flow',
      session: { cookie: 'secret-session' },
      parJti: 'secret-par',
    },
  };
  for (const [model, payload] of Object.entries(records)) await of(model).upsert(payload.jti, payload, 60);
  let backup = '';
  await backUp({ dataDir }, async (text) => void (backup += text));
  expect(backup).not.toContain('secret-');
  const copy = scratchFolder();
  await restore(
    { dataDir: copy },
    (async function* () {
      yield Buffer.from(backup);
    })(),
  );
  const restored = await setUp(copy);
  for (const [model, payload] of Object.entries(records))
    expect(await restored.of(model).find(payload.jti)).toEqual(payload);
  expect(await restored.of('Session').findByUid('uid')).toEqual({ uid: 'uid' });
  expect(await restored.of('RefreshToken').find('secret-code')).toBeUndefined();
});

test('an expired record is not found, and is pruned once no replica could accept its JWT', async () => {
  const { of, database } = await setUp();
  for (const seconds of [-3600, -60, 60]) await of('RefreshToken').upsert(String(seconds), {}, seconds);
  expect(await of('RefreshToken').find('-60')).toBeUndefined();
  const time = { read: () => ({ settled: Date.now() }) };
  const pruner = new Pruner({ recordRetention: HOUR }, console, systemClock, database, time);
  pruner.onApplicationBootstrap();
  onTestFinished(() => pruner.onModuleDestroy());
  await eventually(async () => expect(await database.transaction((manager) => manager.count(loginTable))).toBe(2));
  expect(await of('RefreshToken').find('60')).toBeDefined();
});

test('grants survive an edit of their client, but neither its deletion nor a change of its profile', async () => {
  const { apply, remove, signIn, works, grants } = await setUp();
  await signIn('first');
  await apply(client({ displayName: 'Renamed', profile: 'fapi2' }));
  expect(await works('first')).toBe(true);
  await remove('OAuthClient', 'app');
  await apply(client());
  await signIn('second');
  expect([await works('first'), await works('second')]).toEqual([false, true]);
  await apply(client({ profile: 'public', jwks: undefined }));
  expect(await works('second')).toBe(false);
  expect(await grants.list({ pageToken: '' })).toMatchObject({ grants: [] });
});

test("a cluster's client with another uid is another client", async () => {
  const { resources, signIn, works } = await setUp();
  const put = (uid, spec = {}) => resources.putFromCluster(client(spec, 'theirs'), LOCAL_CALLER, uid);
  await put('one');
  await signIn('grant', ANN, 'theirs');
  await put('one', { displayName: 'Renamed' });
  expect(await works('grant')).toBe(true);
  await put('two', { displayName: 'Renamed' });
  expect(await works('grant')).toBe(false);
});

test('lifting a ban revives no grant or session, not even one that crossed the ban', async () => {
  const { apply, remove, signIn, works, of, revocations } = await setUp();
  await Promise.all([signIn('early'), signIn('other', BOB), of('Session').upsert('cookie', { accountId: ANN }, 60)]);
  await apply(json('Revocation', 'ban', { user: ANN }));
  expect(await works('early')).toBe(false);
  await signIn('crossing');
  await remove('Revocation', 'ban');
  expect([await works('crossing'), await works('other')]).toEqual([false, true]);
  expect(await of('Session').find('cookie')).toBeUndefined();
  expect([...revocations.digests]).toEqual([digestOf.grant('early'), digestOf.grant('crossing')]);
});

test("a user's 101st grant to one client ends the oldest, and no other", async () => {
  const { of, apply, signIn, works, revocations } = await setUp();
  await apply(client({}, 'other'));
  await Promise.all([signIn('oldest'), signIn('of-bob', BOB), signIn('to-other', ANN, 'other')]);
  const add = (id) => of('Grant').upsert(String(id), { accountId: ANN, clientId: 'app' }, 700);
  for (let id = 2; id <= 100; id++) await add(id);
  await add(100);
  expect(await works('oldest')).toBe(true);
  await add(101);
  expect(await Promise.all(['oldest', 'of-bob', 'to-other', '2'].map(works))).toEqual([false, true, true, true]);
  expect([...revocations.digests]).toEqual([digestOf.grant('oldest')]);
});

test('grants are listed in pages, each once', async () => {
  const { of, grants } = await setUp();
  for (let id = 0; id < 101; id++)
    await of('Grant').upsert(String(id), { accountId: id % 2 ? ANN : BOB, clientId: 'app' }, 600);
  const first = await grants.list({ pageToken: '' });
  const last = await grants.list({ pageToken: first.nextPageToken });
  expect(last).toMatchObject({ grants: { length: 1 }, nextPageToken: '' });
  expect(new Set([...first.grants, ...last.grants].map(({ id }) => id)).size).toBe(101);
});
