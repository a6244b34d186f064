import { setTimeout } from 'node:timers/promises';
import { AdminServiceService } from '@keybound/protocol';
import { accessPolicy, eventually, TcpProxy, workloadIdentity } from '@keybound/testing';
import { TestCluster, TestMesh } from '@keybound/testing/cluster';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { attest, credentialIn, eventsAbout, named, secretPath } from './mesh-support.js';

let mesh, cluster, issuer;
const held = async (namespace) =>
  (
    await issuer.admin.call(AdminServiceService.listResources, { kind: '', namespace, pageToken: '' })
  ).resourcesJson.map((json) => JSON.parse(json).metadata.name);
const terms = (operator) => operator.logs.filter(({ msg }) => msg === 'became leader').length;

async function startOperator(args = [], server = undefined) {
  const operator = await mesh.startOperator(args, server);
  onTestFinished(() => operator.stop());
  return operator;
}

describe.skipIf(TestCluster.external)('outages', () => {
  beforeAll(async () => {
    mesh = await TestMesh.start();
    ({ cluster, issuer } = mesh);
  });
  afterAll(() => mesh?.stop());

  test('what was deleted while no operator ran is deleted at the issuer, and a stopped leader frees its Lease', async () => {
    const [kept, gone] = [accessPolicy('a/kept', {}), workloadIdentity('a/gone')];
    const first = await startOperator(['--lease-duration', '5m']);
    await mesh.create(kept, gone);
    await Promise.all([mesh.settled(kept), mesh.settled(gone), issuer.apply(workloadIdentity('a/vm'))]);
    expect(await first.stop()).toMatchObject({ status: 0, stderr: '' });
    await cluster.request('DELETE', mesh.pathOf(gone));
    // It conflicts until the old one is found to be gone, and must not then wait for the next comparison.
    await mesh.create(named(gone, 'renamed'));
    await startOperator(['--resync-interval', '1h']);
    await eventually(async () => expect(await held('a')).toEqual(['kept', 'renamed', 'vm']), 30_000);
  });

  test('a cluster that is being restored does not cut the mesh, and a deletion that is seen still goes through', async () => {
    const policies = Array.from({ length: 6 }, (_, index) => accessPolicy(`restored/p${index}`, {}));
    const first = await startOperator();
    await mesh.create(...policies);
    await Promise.all(policies.map((policy) => mesh.settled(policy)));
    await first.stop();
    for (const policy of policies.slice(1)) await cluster.request('DELETE', mesh.pathOf(policy));

    const { ops } = await (await startOperator(['--resync-interval', '1s'])).logged('operator started');
    const readiness = async () => (await fetch(`http://${ops}/readyz`)).text();
    await eventually(async () => expect(await readiness()).toMatch(/^degraded: the cluster lacks 5 resources/), 30_000);
    await cluster.request('DELETE', mesh.pathOf(policies[0]));
    await eventually(async () => expect(await held('restored')).toEqual(['p1', 'p2', 'p3', 'p4', 'p5']));
    await mesh.create(...policies.slice(1));
    await eventually(async () => expect(await readiness()).toBe('ok\n'));
    expect(
      issuer.process.logs.filter(({ msg, resource }) => msg === 'resource deleted' && resource.includes('/restored/')),
    ).toHaveLength(1);
    for (const policy of policies.slice(1)) await cluster.request('DELETE', mesh.pathOf(policy));
    await eventually(async () => expect(await held('restored')).toEqual([]));
  });

  test('a watch survives a silent stall, and a version that has expired (410)', async () => {
    const proxy = await TcpProxy.to(Number(new URL(cluster.server).port));
    const operator = await startOperator(
      ['--watch-timeout', '2s', '--lease-duration', '5m', '--resync-interval', '1h'],
      `https://127.0.0.1:${proxy.port}`,
    );
    const [before, stalled, missed] = ['before', 'stalled', 'missed'].map((name) => accessPolicy(`b/${name}`, {}));
    await mesh.create(before);
    await mesh.settled(before);
    proxy.stall();
    await mesh.create(stalled);
    await eventually(async () => expect(await held('b')).toEqual(['before', 'stalled']), 60_000);

    const { ops } = await operator.logged('operator started');
    const readiness = async () => (await fetch(`http://${ops}/readyz`)).text();
    proxy.cut();
    await eventually(async () => expect(await readiness()).toContain('has lost its watch on every AccessPolicy'));

    // A restarted API server remembers no history, so the operator's version is too old for it.
    await cluster.request('DELETE', mesh.pathOf(before));
    await mesh.create(missed);
    const token = await cluster.podToken('b/app');
    await cluster.stopApiServer();
    await expect(attest(issuer, token)).rejects.toMatchObject({ code: 'unavailable', retryable: true });
    await cluster.startApiServer();
    await cluster.kubectl(['get', 'accesspolicies', '--all-namespaces']);
    proxy.restore();
    await eventually(async () => expect(await held('b')).toEqual(['missed', 'stalled']), 60_000);
    expect(operator.logs).toContainEqual(
      expect.objectContaining({ msg: 'watch failed', err: expect.objectContaining({ code: 410 }) }),
    );
    await eventually(async () => expect((await fetch(`http://${ops}/readyz`)).status).toBe(200), 60_000);
    await operator.stop();
    proxy.close();
  });

  test('no Secret expires or is mismatched as the leader is killed, the issuer is away and the API server restarts', async () => {
    const names = Array.from({ length: 20 }, (_, index) => `app${index}`);
    // Lifetimes differ, so that from the first renewal on each fault soon meets another.
    const identities = names.map((name, index) =>
      workloadIdentity(`c/${name}`, { secretName: name, ttl: `${50 + 2 * index}s` }),
    );
    const leader = await startOperator(['--lease-duration', '5s']);
    await leader.logged('became leader');
    const standby = await startOperator(['--lease-duration', '5s']);
    await mesh.create(...identities);
    for (const identity of identities) await mesh.settled(identity);

    // Every version of every Secret is checked as it is seen, and each must have come before its predecessor ran out.
    const history = new Map(names.map((name) => [name, []]));
    const look = async () => {
      for (const secret of (await cluster.request('GET', '/api/v1/namespaces/c/secrets')).items) {
        const { svid } = credentialIn(secret);
        const versions = history.get(secret.metadata.name);
        if (versions.at(-1)?.serial === svid.serial) continue;
        expect(svid.notBefore + 60_000).toBeLessThan(versions.at(-1)?.notAfter ?? Infinity);
        versions.push(svid);
      }
      return [...history.values()].map(({ length }) => length);
    };
    const watchUntil = async (isReached) => {
      for (const deadline = Date.now() + 60_000; !isReached(await look()); await setTimeout(50))
        expect(Date.now()).toBeLessThan(deadline);
    };
    const total = (lengths) => lengths.reduce((sum, length) => sum + length);
    // A renewal comes at 55% of the life at the latest.
    const dueTimes = () =>
      [...history.values()].map((versions) => {
        const { notBefore, notAfter } = versions.at(-1);
        return notAfter - 0.45 * (notAfter - notBefore - 60_000);
      });
    const caughtUp = () => {
      const now = Date.now();
      return watchUntil(() => Math.min(...dueTimes()) > now);
    };
    const untilOneIsDue = () => setTimeout(Math.max(0, Math.min(...dueTimes()) - Date.now()));

    await watchUntil((lengths) => total(lengths) > names.length);
    expect(terms(standby)).toBe(0);
    await leader.stop('SIGKILL');
    const byLeader = total(await look());
    await watchUntil((lengths) => terms(standby) > 0 && total(lengths) > byLeader);
    await caughtUp();

    await issuer.stop('SIGKILL');
    await eventually(async () => {
      await look();
      const { items } = await cluster.request(
        'GET',
        '/api/v1/namespaces/c/events?fieldSelector=reason=IssuerUnavailable',
      );
      expect(items).not.toEqual([]);
      await mesh.settled(identities[names.indexOf(items[0].involvedObject.name)], undefined, 0);
    }, 60_000);
    await issuer.start();
    await caughtUp();

    await cluster.stopApiServer();
    await Promise.all([untilOneIsDue(), standby.logged('stopped leading')]);
    await cluster.startApiServer();
    await caughtUp();
    expect(terms(standby)).toBeGreaterThan(1);
    for (const identity of identities) await cluster.request('DELETE', mesh.pathOf(identity));
  });

  test('a Secret that does expire in a long outage turns its identity not Ready, and all recovers unaided', async () => {
    const [identity, late] = [workloadIdentity('d/app', { secretName: 'tls', ttl: '8s' }), accessPolicy('d/late', {})];
    const emptied = workloadIdentity('d/emptied', { secretName: 'emptied' });
    const operator = await startOperator();
    await mesh.create(identity, emptied);
    await Promise.all([mesh.settled(identity), mesh.settled(emptied)]);
    await issuer.stop();
    // Repairs that fail are no sign of a fight, and must not use up those that one is allowed.
    await cluster.request('DELETE', secretPath('d/emptied'));
    await eventually(
      () => expect(operator.logs.filter(({ key }) => key === 'd/emptied').length).toBeGreaterThan(5),
      30_000,
    );
    await mesh.settled(emptied, 'IssuerUnavailable');
    await mesh.create(late);
    await Promise.all([mesh.settled(late, 'IssuerUnavailable'), mesh.settled(identity, 'IssuerUnavailable')]);
    await issuer.start();
    await Promise.all([mesh.settled(late), mesh.settled(identity), mesh.settled(emptied)]);
    expect((await eventsAbout(cluster, 'd', 'emptied')).map(({ reason }) => reason)).not.toContain('SecretContested');
    expect(credentialIn(await cluster.request('GET', secretPath('d/tls'))).svid.id.path).toBe('/ns/d/sa/app');
  });
});
