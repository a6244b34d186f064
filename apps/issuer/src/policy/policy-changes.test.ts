import 'reflect-metadata';
import { Health } from '@keybound/daemon';
import { narrowClaims, standingOf } from '@keybound/protocol';
import { keyOf } from '@keybound/resources';
import { SpiffeId } from '@keybound/spiffe';
import { accessPolicy, FakeClock, TestCa, workloadId, workloadIdentity } from '@keybound/testing';
import { HOUR, MINUTE } from '@keybound/timing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decideToken } from '../tokens/decide-token.js';
import { Audiences } from './audiences.js';
import { HOLD_MS, MAX_SIZE_PER_NAMESPACE, PolicyChanges } from './policy-changes.js';
import { MAX_NOTES_PER_SERVICE, notesFor, textOf } from './policy-notes.js';
import { Policy } from './policy.js';
import { ResourceIndex } from './resource-index.js';
import { RevocationIndex } from './revocation-index.js';

const { bundle } = await TestCa.create();
const SERVICE = workloadId('billing/payments');
const [CART, WEB, JOB] = ['shop/cart', 'shop/web', 'batch/job'].map((name) => workloadId(name));
const [ADA, BOB, FOREIGN] = ['https://idp.example#ada', 'https://idp.example#bob#*', 'spiffe://partner.example/job'];
const unscoped = (kind, name, spec) => ({ kind, metadata: { namespace: '', name }, spec });
const policyOf = (allow, name = 'payments', service = 'billing/payments') => {
  const policy = accessPolicy(service, {}, { allow });
  return { ...policy, metadata: { ...policy.metadata, name } };
};
const PARTIES = [
  ...['shop/cart', 'shop/web', 'batch/job', 'billing/payments'].map((name) => workloadIdentity(name)),
  unscoped('OAuthClient', 'app', {}),
  unscoped('FederatedTrustDomain', 'partner', { trustDomain: 'partner.example' }),
];

/** The issuer's own parts, with a commit that stores nothing. */
function setUp(overrides = {}) {
  const settings = {
    trustDomain: bundle.trustDomain,
    tokenTtl: HOUR,
    maxTokenTtl: HOUR,
    allowDnsName: [],
    serverName: [],
    ...overrides,
  };
  const [clock, index, health, time] = [new FakeClock(), new ResourceIndex(settings), new Health(), { settled: 0 }];
  const changes = new PolicyChanges(
    settings,
    clock,
    index,
    new Audiences(settings, index),
    { read: () => time },
    health,
  );
  const policy = new Policy(settings, index, new RevocationIndex(index));
  const commit = (put, erase = []) => {
    const edits = [
      ...put.map((after) => ({ before: index.get(keyOf(after)), after })),
      ...erase.map((one) => ({ before: index.get(keyOf(one)), after: undefined })),
    ];
    const notes = notesFor(edits, index, (service) => changes.notedAt(service));
    for (const resource of put) index.put(resource, { source: 'admin', lineage: '' });
    for (const resource of erase) index.delete(keyOf(resource));
    changes.add(notes.map((note) => ({ ...note, id: textOf(note), expiresAt: time.settled + HOUR })));
  };
  /** The scopes that a new token would have, or `undefined` if there would be none. */
  const allowed = ({ client, subject }) => {
    const request = {
      client: client === 'app' ? client : SpiffeId.parse(client),
      audience: SpiffeId.parse(SERVICE),
      scopes: 'all',
      subject,
    };
    try {
      return decideToken({ policy, bundle, keyExpiresAt: Infinity }, request, 0).scopes;
    } catch {
      return undefined;
    }
  };
  /** The scopes that an old token still has. */
  const left = (claims) => {
    const standing = standingOf(claims, changes.entries);
    return standing.isWithdrawn ? undefined : (narrowClaims(claims, standing).scope?.split(' ') ?? []);
  };
  const edit = async (put, erase = []) => {
    commit(put, erase);
    await clock.advance(HOLD_MS);
  };
  commit(PARTIES);
  return { changes, clock, time, health, commit, edit, allowed, left };
}

function claimsOf({ client, subject = undefined }, scopes) {
  const isUser = client === 'app';
  const chain =
    subject && !isUser
      ? { exchanged_from: [subject.startsWith('spiffe:') ? { client_id: subject } : { jti: 'x' }] }
      : {};
  return {
    aud: SERVICE,
    sub: subject ?? client,
    client_id: client,
    scope: scopes.join(' ') || undefined,
    ...chain,
    ...(isUser && { grant_id: 'g' }),
  };
}

const HOLDERS = [
  ...[CART, WEB, JOB, FOREIGN].map((client) => ({ client })),
  ...[ADA, BOB, CART, JOB, FOREIGN].map((subject) => ({ client: WEB, subject })),
  ...[ADA, BOB].map((subject) => ({ client: 'app', subject })),
];
const PATTERNS = [
  CART,
  WEB,
  JOB,
  FOREIGN,
  'spiffe://example.org/ns/shop/*',
  'spiffe://example.org/*',
  'spiffe://partner.example/*',
];
const USERS = [ADA, BOB, 'https://idp.example#*'];
const some = (values) => fc.option(fc.subarray(values, { minLength: 1, maxLength: 2 }), { nil: undefined, freq: 2 });
const scopes = fc.subarray(['a', 'b', 'c']);
const rule = fc.oneof(
  {
    weight: 4,
    arbitrary: fc.record({ from: fc.constantFrom(...PATTERNS), scopes, onBehalfOf: some([...PATTERNS, ...USERS]) }),
  },
  fc.record({ client: fc.constant('app'), scopes, onBehalfOf: some(USERS) }),
);
const resource = fc.oneof(
  {
    weight: 3,
    arbitrary: fc
      .tuple(fc.array(rule, { maxLength: 5 }), fc.constantFrom('one', 'two'))
      .map(([allow, name]) => policyOf(allow, name)),
  },
  fc.constantFrom(...PARTIES),
);

test('after any edits, each old token has just those of its scopes that a new one would get', async () => {
  const steps = fc.array(fc.record({ resource, isDeleted: fc.nat(3).map((n) => n === 0) }), {
    minLength: 2,
    maxLength: 12,
  });
  const seen = { narrowed: 0, withdrawn: 0, lacking: 0 };
  await fc.assert(
    fc.asyncProperty(steps, async (edits) => {
      const { changes, edit, allowed, left } = setUp();
      const tokens = [];
      for (const { resource, isDeleted } of edits) {
        await (isDeleted ? edit([], [resource]) : edit([resource]));
        for (const { holder, held } of tokens) {
          const [now, claims] = [allowed(holder), claimsOf(holder, held)];
          const isLacking = now?.some((scope) => !held.includes(scope)) ?? false;
          expect(left(claims)).toEqual(now && held.filter((scope) => now.includes(scope)));
          expect(standingOf(claims, changes.entries).lacksScopes).toBe(isLacking);
          seen.withdrawn += Number(!now);
          seen.narrowed += Number(now !== undefined && left(claims).length < held.length);
          seen.lacking += Number(isLacking);
        }
        for (const holder of HOLDERS) if (allowed(holder)) tokens.push({ holder, held: allowed(holder) });
      }
    }),
    { numRuns: 300 },
  );
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(20);
});

const cart = claimsOf({ client: CART }, ['a']);
const FOR_CART = policyOf([{ from: CART, scopes: ['a'] }]);

test('a delegated token ends with the rule of an earlier hop', async () => {
  const { edit, left } = setUp();
  const first = policyOf([{ from: CART }], 'web', 'shop/web');
  await edit([first, policyOf([{ from: WEB, scopes: ['a'], onBehalfOf: [CART] }])]);
  const delegated = claimsOf({ client: WEB, subject: CART }, ['a']);
  expect(left(delegated)).toEqual(['a']);
  await edit([], [first]);
  expect(left(delegated)).toBeUndefined();
});

test('a token for an alias ends when that leaves the service, and one for the ID does not', async () => {
  const { edit, left } = setUp();
  const alias = (serviceAccountName) =>
    unscoped('AudienceAlias', 'pay', { audience: 'https://pay.example', namespace: 'billing', serviceAccountName });
  const aliased = { ...cart, aud: ['https://pay.example', SERVICE] };
  const exchanged = {
    aud: WEB,
    sub: CART,
    client_id: SERVICE,
    exchanged_from: [{ client_id: CART, alias: 'https://pay.example' }],
  };
  await edit([FOR_CART, alias('payments')]);
  expect(left(exchanged)).toEqual([]);
  await edit([alias('other')]);
  expect([left(aliased), left(exchanged), left(cart)]).toEqual([undefined, undefined, ['a']]);
  await edit([alias('payments')]);
  expect(left(aliased)).toEqual(['a']);
});

test('a rule that moves to another policy in two commits is never withdrawn', async () => {
  const { changes, clock, commit, edit, left } = setUp();
  await edit([FOR_CART]);
  const seen = new Set();
  changes.onChange(() => seen.add(String(left(cart))));
  commit([], [FOR_CART]);
  await clock.advance(HOLD_MS - 1);
  await edit([policyOf(FOR_CART.spec.allow, 'renamed')]);
  expect([...seen]).toEqual(['a']);
});

test('a first apply, and a new caller, put nothing in the feed', async () => {
  const { changes, edit } = setUp();
  await edit([FOR_CART]);
  await edit([policyOf([...FOR_CART.spec.allow, { from: WEB, scopes: ['a'] }])]);
  expect(changes.entries.size).toBe(0);
});

test('an entry leaves by settled time, and not by the wall clock', async () => {
  const { changes, clock, time, edit } = setUp();
  await edit([FOR_CART]);
  await edit([], [FOR_CART]);
  clock.jump(100 * HOUR);
  await clock.advance(MINUTE);
  expect(changes.entries.size).toBe(1);
  time.settled = HOUR;
  await clock.advance(MINUTE);
  expect(changes.entries.size).toBe(0);
});

test('with at-expiry, a token keeps what it has', async () => {
  const { edit, left } = setUp({ policyChanges: 'at-expiry' });
  await edit([FOR_CART]);
  await edit([], [FOR_CART, PARTIES[0]]);
  expect(left(cart)).toEqual(['a']);
});

test('churn at one service makes a bounded number of notes, and still withdraws', async () => {
  const { changes, edit, left } = setUp();
  const round = (n) => Array.from({ length: 600 }, (_, index) => ({ from: workloadId(`round${n}/s${index}`) }));
  for (let n = 0; n < 5; n++) await edit([policyOf([...FOR_CART.spec.allow, ...round(n)])]);
  expect(changes.notedAt(SERVICE)).toBe(MAX_NOTES_PER_SERVICE + 1);
  const last = (n) => left(claimsOf({ client: workloadId(`round${n}/s599`) }, []));
  expect([last(3), last(4), left(cart)]).toEqual([undefined, [], ['a']]);
});

test('a large policy that is deleted takes one entry', async () => {
  const { changes, edit, left } = setUp();
  const large = policyOf([
    ...FOR_CART.spec.allow,
    ...Array.from({ length: 999 }, (_, index) => ({ from: workloadId(`gone/s${index}`) })),
  ]);
  await edit([large]);
  await edit([], [large]);
  expect([changes.entries.size, left(cart)]).toEqual([1, undefined]);
  await edit([large]);
  expect(left(cart)).toEqual(['a']);
});

test('rules that do not fit in the feed fail closed, say so, and recover once they are fewer', async () => {
  const { health, edit, left } = setUp();
  const wide = Array.from({ length: 64 }, (_, index) => `s${index}`);
  const filler = (n) => policyOf(Array(1000).fill({ from: CART, scopes: wide }), `filler${n}`);
  const fillers = Array.from({ length: Math.ceil(MAX_SIZE_PER_NAMESPACE / 65_000) }, (_, n) => filler(n));
  await edit([policyOf([{ from: CART, scopes: ['a', 'b'] }]), ...fillers]);
  await edit([FOR_CART]);
  expect(left(cart)).toBeUndefined();
  expect(health.report().findings).toMatchObject([{ state: 'degraded', cause: expect.stringContaining(SERVICE) }]);
  await edit([], fillers);
  expect([left(cart), health.report().findings]).toEqual([['a'], []]);
});
