import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../eventually.js';
import { KEYBOUND_BIN, scratchFolder, TestProcess } from '../processes.js';
import { TestIssuer } from '../test-issuer.js';
import type { KubeObject } from './api-client.js';
import type { ControlPlaneOptions } from './control-plane.js';
import { TestCluster } from './test-cluster.js';

const MANIFESTS = join(import.meta.dirname, '../../../../k8s');
const ISSUER_ACCOUNT = 'keybound-system/keybound-issuer';
const OPERATOR_ACCOUNT = 'keybound-system/keybound-operator';
const PLURALS: Partial<Record<string, string>> = {
  WorkloadIdentity: 'workloadidentities',
  AccessPolicy: 'accesspolicies',
  AudienceAlias: 'audiencealiases',
  OAuthClient: 'oauthclients',
  ClusterWorkloadIdentity: 'clusterworkloadidentities',
};

interface Manifest {
  readonly kind: string;
  readonly metadata: { readonly name?: string | undefined; readonly namespace?: string | undefined };
}

/** A cluster with the manifests applied, an issuer, and any number of operators, each with its own account's rights. */
export class TestMesh {
  private readonly operators: TestProcess[] = [];

  private constructor(
    readonly cluster: TestCluster,
    readonly issuer: TestIssuer,
  ) {}

  /** @param env Added to the issuer's environment. */
  static async start(
    options: ControlPlaneOptions = {},
    issuerArgs: readonly string[] = [],
    env: NodeJS.ProcessEnv = {},
  ): Promise<TestMesh> {
    const cluster = await TestCluster.start(options);
    await cluster.kubectl(['apply', '--kustomize', MANIFESTS]);
    await cluster.kubectl([
      'wait',
      '--for=condition=Established',
      '--timeout=60s',
      '--filename',
      join(MANIFESTS, 'base/crds.yaml'),
    ]);
    const kubeconfig = await cluster.kubeconfigFor(ISSUER_ACCOUNT);
    const args = ['--kubeconfig', kubeconfig, '--operator-service-account', OPERATOR_ACCOUNT, ...issuerArgs];
    return new TestMesh(cluster, await TestIssuer.start({ args, env }));
  }

  /** @param server Another address for the API server, such as that of a proxy. */
  async startOperator(
    args: readonly string[] = [],
    server = this.cluster.server,
    env: NodeJS.ProcessEnv = {},
  ): Promise<TestProcess> {
    const tokenFile = join(scratchFolder(), 'token');
    writeFileSync(tokenFile, await this.cluster.podToken(OPERATOR_ACCOUNT));
    const operator = new TestProcess(
      process.execPath,
      [
        ...[KEYBOUND_BIN, 'operator', '--issuer', this.issuer.address, '--trust-bundle', this.issuer.trustBundle],
        ...['--token-file', tokenFile, '--kubeconfig', await this.cluster.kubeconfigFor(OPERATOR_ACCOUNT, { server })],
        ...['--ops-listen', '127.0.0.1:0', ...args],
      ],
      { env },
    );
    this.operators.push(operator);
    await operator.logged('operator started');
    return operator;
  }

  /** The API path of one of our resources, or with no name that of its collection. */
  pathOf({ kind, metadata: { namespace, name } }: Manifest): string {
    const segments = [namespace && `namespaces/${namespace}`, PLURALS[kind] ?? `${kind.toLowerCase()}s`, name];
    return `/apis/keybound.dev/v1alpha1/${segments.filter(Boolean).join('/')}`;
  }

  /** Creates resources and their namespaces, faster than kubectl would. */
  async create(...resources: Manifest[]): Promise<void> {
    await this.cluster.createNamespaces(...new Set(resources.flatMap(({ metadata }) => metadata.namespace ?? [])));
    for (const resource of resources) {
      await this.cluster.request(
        'POST',
        this.pathOf({ ...resource, metadata: { namespace: resource.metadata.namespace } }),
        resource,
      );
    }
  }

  /** Waits until the Ready condition is about the current generation and has this reason, or without one is true. */
  settled(resource: Manifest, reason?: string, timeoutMs = 30_000): Promise<KubeObject> {
    return eventually(async () => {
      const object = await this.cluster.request('GET', this.pathOf(resource));
      const [ready] = (object.status as { conditions?: Record<string, unknown>[] } | undefined)?.conditions ?? [];
      const isCurrent = ready?.observedGeneration === (object.metadata as { generation?: number }).generation;
      if (isCurrent && (reason === undefined ? ready?.status === 'True' : ready?.reason === reason)) return object;
      throw new Error(
        `${this.pathOf(resource)} has ${JSON.stringify(ready)}\n${this.operators.at(-1)?.stdout.slice(-2000) ?? ''}`,
      );
    }, timeoutMs);
  }

  async stop(): Promise<void> {
    await Promise.all([...this.operators.map((operator) => operator.stop('SIGKILL')), this.issuer.stop('SIGKILL')]);
    await this.cluster.stop();
  }
}
