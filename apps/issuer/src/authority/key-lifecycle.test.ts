import { DAY, HOUR, MINUTE } from '@keybound/timing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { activationTime, find, nextStep, publishedUntil, retirementTime, successionTime } from './key-lifecycle.js';

const lifetimes = {
  root: 60 * DAY,
  intermediate: 7 * DAY,
  token: 7 * DAY,
  'jwt-svid': 7 * DAY,
  refreshHint: 5 * MINUTE,
  maxTokenTtl: HOUR,
};
const LEAF_TTL = DAY;
const steady = (now) => ({ now, settled: now, isSteady: true, ranMs: now });

/** Takes the steps that are due, as the store does, for an issuer that is always signing leaves of one day. */
function advance(keys, now, onStep = () => undefined) {
  for (let step, count = 0; (step = nextStep(keys, steady(now), lifetimes)).at <= now; count++) {
    expect(count).toBeLessThan(20);
    onStep(step, keys);
    if (step.action === 'remove') keys = keys.filter(({ id, parentId }) => ![id, parentId].includes(step.key.id));
    else if (step.action === 'activate') keys = keys.map((key) => afterActivation(key, step.key, now));
    else {
      const { purpose } = step;
      const root = purpose === 'intermediate' ? find(keys, 'root', 'active') : undefined;
      const expiresAt = Math.min(now + lifetimes[purpose], root?.expiresAt ?? Infinity);
      const dueAt = activationTime(purpose, keys, lifetimes, now);
      keys = [
        ...keys,
        {
          id: `${purpose} ${now} ${count}`,
          purpose,
          state: 'prepared',
          parentId: root?.id ?? null,
          since: now,
          notBefore: now,
          dueAt,
          expiresAt,
        },
      ];
    }
  }
  return keys;
}

function afterActivation(key, activated, now) {
  if (key.id === activated.id) return { ...key, state: 'active', since: now, dueAt: successionTime(key, now) };
  if (key.purpose !== activated.purpose || key.state !== 'active') return key;
  const inUseUntil = key.purpose === 'intermediate' ? Math.min(now + LEAF_TTL, key.expiresAt) : 0;
  return { ...key, state: 'retiring', since: now, dueAt: retirementTime(key.purpose, lifetimes, now), inUseUntil };
}

const summary = (keys) => keys.map(({ purpose, state }) => `${state} ${purpose}`).sort();
const ONE_OF_EACH = ['active intermediate', 'active jwt-svid', 'active root', 'active token'];

test('an empty store gets one active key of each purpose, and then nothing is due', () => {
  const keys = advance([], DAY);
  expect(summary(keys)).toEqual(ONE_OF_EACH);
  expect(advance(keys, DAY + HOUR)).toEqual(keys);
});

test('over a year, a key is published before it signs, and stays until all it signed has expired', () => {
  let now = DAY;
  let keys = advance([], now);
  let rootsReplaced = 0;
  while ((now = nextStep(keys, steady(now), lifetimes).at) < 365 * DAY) {
    keys = advance(keys, now, ({ action, key }, before) => {
      if (action === 'activate' && key.purpose !== 'intermediate')
        expect(now - key.since).toBeGreaterThanOrEqual(15 * MINUTE);
      if (action !== 'remove') return;
      expect(key.state).toBe('retiring');
      expect(now - key.since).toBeGreaterThanOrEqual(
        ['token', 'jwt-svid'].includes(key.purpose) ? lifetimes.maxTokenTtl : LEAF_TTL,
      );
      expect(before.filter(({ parentId }) => parentId === key.id)).toEqual([]);
      if (key.purpose === 'root') rootsReplaced++;
    });
    expect(find(keys, 'intermediate', 'active').expiresAt - now).toBeGreaterThanOrEqual(LEAF_TTL);
  }
  expect(rootsReplaced).toBeGreaterThanOrEqual(7);
});

test('after a pause of any length there is one usable key of each purpose', () => {
  fc.assert(
    fc.property(fc.array(fc.integer({ min: 1, max: 100 * 24 }), { minLength: 1, maxLength: 12 }), (pauses) => {
      let now = DAY;
      let keys = advance([], now);
      for (const hours of pauses) {
        keys = advance(keys, (now += hours * HOUR));
        expect(summary(keys.filter(({ state }) => state === 'active'))).toEqual(ONE_OF_EACH);
        expect(keys.filter(({ expiresAt }) => expiresAt <= now)).toEqual([]);
        expect(find(keys, 'intermediate', 'active').parentId).toBe(find(keys, 'root', 'active').id);
      }
    }),
  );
});

const key = (id, purpose, state, more = {}) => ({
  id,
  purpose,
  state,
  parentId: null,
  since: 0,
  notBefore: 0,
  dueAt: DAY,
  expiresAt: 9 * DAY,
  ...more,
});

test('a replica leaves a CA that it does not have to one that does, and drops it if none activates it', () => {
  const keys = [
    key('supplied-old', 'root', 'active'),
    key('supplied-new', 'root', 'prepared', { dueAt: HOUR }),
    key('intermediate', 'intermediate', 'active', { parentId: 'supplied-old' }),
    key('token', 'token', 'active'),
    key('jwt-svid', 'jwt-svid', 'active'),
  ];
  const stepWith = (id) => nextStep(keys, steady(MINUTE), lifetimes, { id, expiresAt: 9 * DAY });
  expect(stepWith('supplied-new')).toMatchObject({ at: HOUR, action: 'activate', key: { id: 'supplied-new' } });
  expect(stepWith('supplied-old')).toMatchObject({ at: HOUR + 10_000, action: 'remove', key: { id: 'supplied-new' } });
});

test('a replica that is cut off signs no token that could outlast the publication of its key', () => {
  const keys = [key('old', 'token', 'active'), key('new', 'token', 'prepared', { dueAt: 2 * DAY })];
  expect(publishedUntil(keys[0], keys, lifetimes, 0)).toBe(2 * DAY + HOUR + 5 * MINUTE);
});

test('a key whose lifetime has been set shorter takes over early in its own life', () => {
  const keys = [key('old', 'root', 'active', { expiresAt: 3650 * DAY })];
  expect(activationTime('root', keys, lifetimes, 0)).toBe(15 * DAY);
});

const NOW = 10 * DAY;
const inService = { since: NOW - HOUR, dueAt: NOW + DAY, expiresAt: NOW + 2 * DAY, isSealed: true };
const service = [
  key('root', 'root', 'active', inService),
  key('intermediate', 'intermediate', 'active', { ...inService, parentId: 'root' }),
  key('token', 'token', 'active', inService),
  key('jwt-svid', 'jwt-svid', 'active', inService),
];
const expired = { expiresAt: NOW - 1 };
const future = {
  notBefore: NOW + 300 * DAY,
  since: NOW + 300 * DAY,
  dueAt: NOW + 330 * DAY,
  expiresAt: NOW + 360 * DAY,
};
const due = { state: 'prepared', dueAt: NOW - MINUTE };
const retiredTomorrow = { state: 'retiring', since: NOW + DAY, dueAt: NOW + DAY };
const retired = { state: 'retiring', dueAt: NOW - 1 };
const [BEHIND, UNSTEADY, STEADY] = [{ settled: DAY, isSteady: false }, { isSteady: false }, {}];

test.each([
  ['an expired root', 'root', expired, BEHIND, 'suspend root'],
  ['an expired root', 'root', expired, UNSTEADY, 'remove root'],
  ['an expired token key', 'token', expired, BEHIND, 'suspend token'],
  ['a root that is not valid yet', 'root', future, STEADY, 'suspend root'],
  ['an intermediate that is not valid yet', 'intermediate', future, UNSTEADY, 'suspend intermediate'],
  ['a suspended root that is valid again', 'other root', { state: 'suspended' }, BEHIND, 'reinstate other'],
  ['a suspended token key beside one that signs', 'other token', { state: 'suspended' }, UNSTEADY, 'nothing'],
  ['a suspended token key with none that signs', 'token', { state: 'suspended' }, UNSTEADY, 'reinstate token'],
  ['a suspended root that has expired', 'other root', { state: 'suspended', ...expired }, BEHIND, 'nothing'],
  ['a suspended root of the future', 'other root', { state: 'suspended', ...future }, UNSTEADY, 'nothing'],
  ['a suspended root of the future', 'other root', { state: 'suspended', ...future }, STEADY, 'remove other'],
  ['a prepared root of the future', 'other root', { state: 'prepared', ...future }, UNSTEADY, 'nothing'],
  ['a prepared root of the future', 'other root', { state: 'prepared', ...future }, STEADY, 'remove other'],
  ['a prepared root that has expired', 'other root', { state: 'prepared', dueAt: 0, ...expired }, BEHIND, 'nothing'],
  ['a root that fell due in an outage', 'other root', due, { ranMs: 14 * MINUTE }, 'nothing'],
  ['a root that fell due in an outage', 'other root', due, { ranMs: 15 * MINUTE }, 'activate other'],
  ['a root that has served out its retirement', 'other root', retired, BEHIND, 'nothing'],
  ['a root that has served out its retirement', 'other root', retired, UNSTEADY, 'remove other'],
  ['a root that has begun to retire', 'other root', { state: 'retiring' }, BEHIND, 'nothing'],
  ['a root that has begun to retire', 'other root', { state: 'retiring' }, UNSTEADY, 'erase other'],
  [
    'a root that retired tomorrow',
    'other root',
    { ...retiredTomorrow, dueAt: NOW + DAY + 1 },
    UNSTEADY,
    'reinstate other',
  ],
  ['a stand-in that retired tomorrow', 'other root', retiredTomorrow, UNSTEADY, 'nothing'],
  ['the same with no root that signs', 'root', retiredTomorrow, UNSTEADY, 'reinstate root'],
  ['a retiring root with no other', 'root', { state: 'retiring' }, BEHIND, 'reinstate root'],
  ['the same without its key', 'root', { state: 'retiring', isSealed: false }, BEHIND, 'prepare undefined'],
  [
    'a root that retired tomorrow, without its key',
    'other root',
    { ...retiredTomorrow, dueAt: NOW + DAY + 1, isSealed: false },
    UNSTEADY,
    'nothing',
  ],
])('%s (%s), %j at %j: %s', (_, which, change, moment, expected) => {
  const [id, purpose = id] = which.split(' ');
  const changed = { ...service.find((each) => each.id === purpose), id, ...change };
  const step = nextStep(
    [...service.filter((each) => each.id !== id), changed],
    { ...steady(NOW), ...moment },
    lifetimes,
  );
  expect(step.at > NOW ? 'nothing' : `${step.action} ${step.key?.id}`).toBe(expected);
});

test('of two prepared roots, the one that ends last takes over', () => {
  const rivals = [3, 5, 4].map((days) => ({ ...service[0], ...due, id: `${days} days`, expiresAt: NOW + days * DAY }));
  expect(nextStep([...service, ...rivals], steady(NOW), lifetimes)).toMatchObject({
    action: 'activate',
    key: { id: '5 days' },
  });
});
