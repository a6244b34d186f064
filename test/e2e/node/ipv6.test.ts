// An installation with kubectl on an IPv6-only node, whose pods are given a user and a group as on OpenShift.
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { join } from 'node:path';
import { eventually } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { expectEachKindServed, expectSidecarServed, expectUninstalled, kept, SYSTEM, traces } from './installed.js';
import { commandsOf, folderOf, follow } from './manual.js';

const USER = 1_000_650_000;

// It fills in only what a pod leaves out, so a pod that names its own shows in the test.
const assignUser = [
  {
    apiVersion: 'admissionregistration.k8s.io/v1',
    kind: 'MutatingAdmissionPolicy',
    metadata: { name: 'assign-user' },
    spec: {
      matchConstraints: {
        resourceRules: [{ apiGroups: [''], apiVersions: ['v1'], operations: ['CREATE'], resources: ['pods'] }],
      },
      reinvocationPolicy: 'Never',
      mutations: Object.entries({ runAsUser: USER, runAsGroup: 0, fsGroup: USER }).map(([field, id]) => ({
        patchType: 'JSONPatch',
        jsonPatch: {
          expression: `[JSONPatch{op: 'add', path: '/spec/securityContext/${field}',
            value: object.spec.securityContext.?${field}.orValue(${id})}]`,
        },
      })),
    },
  },
  {
    apiVersion: 'admissionregistration.k8s.io/v1',
    kind: 'MutatingAdmissionPolicyBinding',
    metadata: { name: 'assign-user' },
    spec: { policyName: 'assign-user' },
  },
];

// A user's own cluster has the addresses and the admission that it has.
describe.skipIf(TestCluster.external)('with kubectl, IPv6 and an assigned user', () => {
  let cluster: TestCluster;
  let kustomization: string;
  const manual = (heading: string) => follow(cluster, 'kubernetes.md', heading);
  const shell = (script: string) => cluster.shell(script, { cwd: folderOf(cluster), mayFail: true });

  beforeAll(async () => {
    cluster = await TestCluster.withNode({ ipv6: true });
    await cluster.apply(...assignUser);
    const trial = { metadata: { name: 'trial' }, spec: { containers: [{ name: 'trial', image: 'none' }] } };
    await eventually(async () => {
      const { spec } = await cluster.request('POST', '/api/v1/namespaces/default/pods?dryRun=All', trial);
      if (spec.securityContext.runAsUser !== USER) throw new Error('the policy is not in force yet');
    }, 60_000);
    kustomization = join(folderOf(cluster), 'k8s/kustomization.yaml');
    appendFileSync(kustomization, 'components: [openshift]\n');
  });
  afterAll(() => cluster.stop());

  test('each kind of pod is served', async () => {
    await manual('Install with kubectl');
    expectEachKindServed(await manual('Try it'));
    await expectSidecarServed(cluster);
    const { items } = await cluster.get('pods', '--all-namespaces');
    expect(items).toHaveLength(8);
    for (const { spec, status } of items) {
      expect(spec.securityContext).toMatchObject({ runAsUser: USER, runAsGroup: 0, fsGroup: USER });
      expect(status.podIPs.map(({ ip }) => isIPv6(ip))).toEqual([true]);
    }
  });

  test('the wait fails when a change makes the issuer crash-loop', async () => {
    const good = readFileSync(kustomization, 'utf8');
    writeFileSync(kustomization, good.replace('=example.org', '=example.com'));
    const commands = commandsOf('kubernetes.md', 'Install with kubectl').join('');
    // As in a terminal, where only the last command's status shows.
    const outcome = await shell(`set +e\n${commands.replace('--timeout=3m', '--timeout=10s')}`);
    expect(outcome).toMatchObject({ status: 1, stderr: expect.stringContaining('timed out') });
    await eventually(async () => {
      const { status } = await cluster.get('pod/keybound-issuer-0', SYSTEM);
      expect(status.containerStatuses[0].lastState.terminated.message).toContain('example.com');
    }, 120_000);
    writeFileSync(kustomization, good);
    await manual('Install with kubectl');
  });

  test('"kubectl delete -k", even twice, keeps the CA and the teams\' resources, and so does the manual', async () => {
    const before = await kept(cluster);
    for (let round = 0; round < 2; round++) {
      expect((await shell('kubectl delete -k k8s/')).stderr).toMatch(
        /namespaces "keybound-system" is forbidden.*Purge/,
      );
    }
    await expectUninstalled(cluster);
    expect(await shell('kubectl apply -k k8s/')).toMatchObject({ status: 0 });
    await manual('Uninstall with kubectl');
    await expectUninstalled(cluster);
    await manual('Install with kubectl');
    expect(await kept(cluster)).toEqual(before);
  });

  test('Helm takes the installation over', async () => {
    const before = await kept(cluster);
    await manual('Move from kubectl to Helm');
    expect(await kept(cluster)).toEqual(before);
  });

  test('a purge leaves nothing', async () => {
    await manual('Purge');
    await eventually(async () => expect(await traces(cluster)).toEqual([]), 60_000);
  });
});
