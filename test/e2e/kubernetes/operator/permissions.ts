import { eventually, run } from '@keybound/testing';
import { clusterBinaries } from '@keybound/testing/cluster';
import { beforeAll, describe, expect, test } from 'vitest';
import { cluster } from './shared-mesh.js';

const ISSUER = 'system:serviceaccount:keybound-system:keybound-issuer';
const OPERATOR = 'system:serviceaccount:keybound-system:keybound-operator';
const WORKLOAD = 'system:serviceaccount:shop:checkout';

/** @param action `verb resource[.group][/subresource] [namespace] [name]`, with `-` for no namespace. */
async function may(user: string, action: string): Promise<boolean> {
  const [verb, target, namespace = '-', name] = action.split(' ');
  const [, resource, group, subresource] = /^(\w+)\.?([^/]*)\/?(.*)$/.exec(target);
  const resourceAttributes = {
    verb,
    resource,
    group,
    subresource,
    name,
    namespace: namespace === '-' ? '' : namespace,
  };
  const spec = { user, groups: ['system:authenticated', 'system:serviceaccounts'], resourceAttributes };
  return (await cluster.request('POST', '/apis/authorization.k8s.io/v1/subjectaccessreviews', { spec })).status.allowed;
}

describe('once k8s/ is applied', () => {
  beforeAll(() => cluster.createNamespaces('shop'));

  // Each refusal stands beside the nearest thing that is allowed, so a misspelt row cannot pass.
  test.for([
    [ISSUER, 'get secrets keybound-system keybound-issuer-encryption-key', 'get secrets keybound-system other'],
    [ISSUER, 'get secrets keybound-system keybound-issuer-encryption-key', 'list secrets keybound-system'],
    [ISSUER, 'create secrets keybound-system', 'update secrets keybound-system keybound-issuer-encryption-key'],
    [ISSUER, 'create secrets keybound-system', 'create secrets shop'],
    [ISSUER, 'update configmaps keybound-system keybound-issuer-bundle', 'update configmaps keybound-system other'],
    [ISSUER, 'create tokenreviews.authentication.k8s.io', 'create serviceaccounts/token shop checkout'],
    [OPERATOR, 'patch workloadidentities.keybound.dev/status shop', 'patch workloadidentities.keybound.dev shop'],
    [OPERATOR, 'watch accesspolicies.keybound.dev', 'create accesspolicies.keybound.dev shop'],
    [OPERATOR, 'watch clusterworkloadidentities.keybound.dev', 'create clusterworkloadidentities.keybound.dev'],
    [OPERATOR, 'watch namespaces', 'patch namespaces'],
    [OPERATOR, 'watch serviceaccounts', 'create serviceaccounts/token shop checkout'],
    [OPERATOR, 'list configmaps - keybound-trust-bundle', 'list configmaps'],
    [
      OPERATOR,
      'patch configmaps shop keybound-trust-bundle',
      'patch configmaps keybound-system keybound-issuer-bundle',
    ],
    [OPERATOR, 'patch deployments.apps shop', 'create deployments.apps shop'],
    [OPERATOR, 'create events shop', 'create pods shop'],
    [OPERATOR, 'create events keybound-system', 'create pods/exec keybound-system'],
    [OPERATOR, 'create leases.coordination.k8s.io keybound-system', 'create leases.coordination.k8s.io kube-system'],
    [
      OPERATOR,
      'update leases.coordination.k8s.io keybound-system keybound-operator',
      'update leases.coordination.k8s.io keybound-system other',
    ],
    [
      OPERATOR,
      'sign signers.certificates.k8s.io - keybound.dev/svid',
      'sign signers.certificates.k8s.io - kubernetes.io/kube-apiserver-client',
    ],
    [
      OPERATOR,
      'update clustertrustbundles.certificates.k8s.io - keybound.dev:svid:roots',
      'update clustertrustbundles.certificates.k8s.io - other',
    ],
  ])('%s may %s, and may not %s', async ([user, allowed, refused]) => {
    await eventually(async () => expect(await may(user, allowed)).toBe(true));
    expect(await may(user, refused)).toBe(false);
  });

  test('a workload has no rights over identities', async () => {
    expect(await may(WORKLOAD, 'create workloadidentities.keybound.dev shop')).toBe(false);
    expect(await may(WORKLOAD, 'list accesspolicies.keybound.dev shop')).toBe(false);
  });

  test.for([
    ['view', 'list workloadidentities.keybound.dev shop', 'create workloadidentities.keybound.dev shop'],
    ['edit', 'create accesspolicies.keybound.dev shop', 'create accesspolicies.keybound.dev billing'],
    ['admin', 'patch workloadidentities.keybound.dev shop', 'patch workloadidentities.keybound.dev/status shop'],
  ])('the %s role in shop gains %s, and not %s', async ([role, allowed, refused]) => {
    // There is no controller to aggregate roles, so the user is bound to each of ours that the built-in role selects.
    const { aggregationRule } = await cluster.get(`clusterrole/${role}`);
    const [[label, value]] = Object.entries(aggregationRule.clusterRoleSelectors[0].matchLabels);
    const { items } = await cluster.get(
      'clusterroles',
      `--selector=${label}=${value},app.kubernetes.io/part-of=keybound`,
    );
    const bindings = items.map(({ metadata: { name } }) => ({
      apiVersion: 'rbac.authorization.k8s.io/v1',
      kind: 'RoleBinding',
      metadata: { name: `${role}-${name}`, namespace: 'shop' },
      roleRef: { kind: 'ClusterRole', name },
      subjects: [{ kind: 'User', name: role }],
    }));
    await cluster.apply(...bindings);
    await eventually(async () => expect(await may(role, allowed)).toBe(true));
    expect(await may(role, refused)).toBe(false);
    // Not even where the role is bound for the whole cluster.
    expect(JSON.stringify(items.map(({ rules }) => rules))).not.toMatch(/clusterworkloadidentities|\*/);
  });

  test.for(['statefulset/keybound-issuer', 'deployment/keybound-operator'])(
    'pod security admits the pod of %s, and no laxer one',
    async (workload) => {
      const { spec } = (await cluster.get(workload, '--namespace=keybound-system')).spec.template;
      const volumes = [...spec.volumes, { name: 'data', persistentVolumeClaim: { claimName: 'data' } }];
      const create = (changes: object) =>
        cluster.request('POST', '/api/v1/namespaces/keybound-system/pods?dryRun=All', {
          metadata: { name: 'trial' },
          spec: { ...spec, volumes, ...changes },
        });
      expect((await create({})).spec).toMatchObject({ enableServiceLinks: false });
      await expect(create({ securityContext: {} })).rejects.toThrow('violates PodSecurity');
    },
  );

  test("the kubeconfig that tests give a program has only its account's rights", async () => {
    const kubeconfig = await cluster.kubeconfigFor('shop/checkout');
    const { stderr } = await run(`${clusterBinaries()}/kubectl`, ['--kubeconfig', kubeconfig, 'get', 'secrets'], {
      env: { HOME: `${kubeconfig}.home` },
    });
    expect(stderr).toContain('"system:serviceaccount:shop:checkout" cannot list resource "secrets"');
  });
});
