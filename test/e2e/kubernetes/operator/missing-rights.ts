import { eventually, workloadIdentity } from '@keybound/testing';
import { expect, test } from 'vitest';
import { eventsAbout } from '../mesh-support.js';
import { bundleIn, clusterIdentity, identitiesIn, label } from './namespace-support.js';
import { cluster, mesh, operator } from './shared-mesh.js';

const ROLE = '/apis/rbac.authorization.k8s.io/v1/clusterroles/keybound-operator';

test('an operator that cannot list what a ClusterWorkloadIdentity needs does its other work, and removes nothing', async () => {
  const [before, after] = [workloadIdentity('blind-too/before'), workloadIdentity('blind-too/after')];
  await label('blind', { mesh: 'blind' });
  for (const name of ['kept', 'gone']) await cluster.node.account(`blind/${name}`);
  await mesh.create(clusterIdentity('blind'), before);
  const derived = { kept: 'blind', gone: 'blind' };
  await eventually(async () => expect(await identitiesIn('blind')).toEqual(derived));
  await mesh.settled(clusterIdentity('blind'));
  await mesh.settled(before);
  const { metadata } = await eventually(() => bundleIn('blind'));

  const { rules } = await cluster.request('GET', ROLE);
  const withhold = (...plurals) => {
    const rest = rules.map((rule) => ({ ...rule, resources: rule.resources.filter((one) => !plurals.includes(one)) }));
    return cluster.request('PATCH', ROLE, { rules: rest.filter(({ resources }) => resources.length > 0) });
  };
  await operator.stop();
  await withhold('clusterworkloadidentities', 'namespaces', 'serviceaccounts');
  await cluster.request('DELETE', '/api/v1/namespaces/blind/serviceaccounts/gone');
  await cluster.request('DELETE', mesh.pathOf(before));
  await mesh.create(after);
  const { ops } = await (await mesh.startOperator()).logged('operator started');
  await eventually(async () => expect(await identitiesIn('blind-too')).toEqual({ after: 'after' }), 60_000);
  await eventually(async () => {
    const response = await fetch(`http://${ops}/readyz`);
    expect([response.status, await response.text()]).toEqual([200, expect.stringContaining('cannot list every')]);
  });
  expect(await identitiesIn('blind')).toEqual(derived);

  await withhold('serviceaccounts');
  await eventually(async () => {
    const messages = (await eventsAbout(cluster, 'default', 'blind')).map(({ message }) => message);
    expect(messages.join()).toContain('cannot list every ServiceAccount');
  }, 30_000);
  expect(await identitiesIn('blind')).toEqual(derived);

  await withhold();
  await eventually(async () => expect(await identitiesIn('blind')).toEqual({ kept: 'blind' }), 30_000);
  expect((await bundleIn('blind')).metadata.uid).toBe(metadata.uid);
});
