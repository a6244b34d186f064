// The operator beside an overloaded API server, and under clocks that leap.
import { setTimeout } from 'node:timers/promises';
import { eventually, WrongClock, workloadIdentity } from '@keybound/testing';
import { TestCluster, TestMesh } from '@keybound/testing/cluster';
import { MINUTE, HOUR } from '@keybound/timing';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { credentialIn, secretPath } from './mesh-support.js';
import { secretWebhook } from './secret-webhook.js';

let mesh, operator, issuerClock, operatorClock;

const identitiesIn = (namespace, length) =>
  Array.from({ length }, (_, index) => workloadIdentity(`${namespace}/app${index}`, { secretName: `app${index}` }));
const mintedIn = (namespace) =>
  mesh.issuer.process.logs.filter(
    ({ msg, spiffeId }) => msg === 'svid issued' && spiffeId.includes(`/ns/${namespace}/`),
  ).length;
const all = (identities, reason) => Promise.all(identities.map((identity) => mesh.settled(identity, reason, 60_000)));
const secretsOf = (identities) =>
  Promise.all(
    identities.map(({ metadata: { namespace, name } }) =>
      mesh.cluster.request('GET', secretPath(`${namespace}/${name}`)),
    ),
  );
const readiness = async () => (await fetch(`http://${(await operator.logged('operator started')).ops}/readyz`)).text();

describe.skipIf(TestCluster.external)('strain', () => {
  beforeAll(async () => {
    [issuerClock, operatorClock] = [new WrongClock(), new WrongClock()];
    mesh = await TestMesh.start({}, [], issuerClock.env);
    operator = await mesh.startOperator([], undefined, operatorClock.env);
  });
  afterAll(() => mesh?.stop());

  test('Retry-After holds back every write, and wastes no certificate', async () => {
    const identities = identitiesIn('busy', 20);
    const refused = [];
    let until;
    const answer = ({ name }) => {
      until ??= performance.now() + 4000;
      if (performance.now() >= until) return { allowed: true };
      refused.push(name);
      return { allowed: false, status: { code: 429, details: { retryAfterSeconds: 4 } } };
    };
    await secretWebhook(mesh.cluster, 'busy', answer, onTestFinished);
    await mesh.create(...identities);
    await all(identities);
    // Writes that were already on their way are refused too, but none is repeated.
    expect(refused).not.toEqual([]);
    expect(refused).toEqual([...new Set(refused)]);
    expect(refused.length).toBeLessThanOrEqual(16);
    expect(mintedIn('busy')).toBe(identities.length);
    for (const identity of identities) await mesh.cluster.request('DELETE', mesh.pathOf(identity));
  });

  test('a certificate from the future is not written, and one that was is replaced when the clocks return', async () => {
    const identities = identitiesIn('future', 3);
    await mesh.create(...identities);
    await all(identities);
    const before = await secretsOf(identities);
    issuerClock.set(10 * MINUTE);
    for (const identity of identities)
      await mesh.cluster.request('PATCH', mesh.pathOf(identity), { spec: { ttl: '2h' } });
    await all(identities, 'ClockSkew');
    expect(await readiness()).toMatch(/degraded: .*not yet valid/);
    expect(await secretsOf(identities)).toEqual(before);

    operatorClock.set(10 * MINUTE);
    await all(identities);
    for (const secret of await secretsOf(identities)) expect(() => credentialIn(secret)).toThrow('not valid until');
    for (const clock of [issuerClock, operatorClock]) clock.set(0);
    await eventually(async () => (await secretsOf(identities)).map((secret) => credentialIn(secret)), 60_000);
    for (const identity of identities) await mesh.cluster.request('DELETE', mesh.pathOf(identity));
  });

  test("an operator's clock that leaps ahead floods no issuer, and all is Ready when it returns", async () => {
    const identities = identitiesIn('ahead', 3);
    await mesh.create(...identities);
    await all(identities);
    // By this clock, a new certificate of an hour is due at once.
    operatorClock.set(40 * MINUTE);
    const late = workloadIdentity('ahead/late', { secretName: 'late' });
    await mesh.create(late);
    await mesh.settled(late);
    await setTimeout(1000);
    expect(mintedIn('ahead')).toBe(identities.length + 1);

    const leaptAt = performance.now();
    operatorClock.set(2 * HOUR);
    await eventually(async () => expect(await readiness()).toContain('certificate is not valid now: 4'), 30_000);
    await eventually(async () => {
      const { status } = await mesh.cluster.request('GET', mesh.pathOf(identities[0]));
      expect(status.conditions[0].status).toBe('False');
    }, 30_000);
    operatorClock.set(0);
    await all(identities);
    for (const secret of await secretsOf(identities)) expect(() => credentialIn(secret)).not.toThrow();
    // Each Secret may have asked as the clock leapt and as it returned. In between, one asks every 5 seconds.
    expect(mintedIn('ahead')).toBeLessThanOrEqual(3 * (identities.length + 1) + (performance.now() - leaptAt) / 5000);
    await eventually(async () => expect(await readiness()).toBe('ok\n'), 60_000);
  });
});
