import { DEPLOYMENTS, KubernetesClient, type Deployment } from '@keybound/kubernetes';
import { Injectable } from '@nestjs/common';
import { apiResourceOf, type Observed } from '../policy/cluster-resources.js';
import { Reporter } from '../policy/reporter.js';
import { mountsOf } from './pod-refresher.js';
import { digestOf, type SecretView } from './secret-view.js';

/** Rolls the pods of programs that read their certificate only once, as `kubectl rollout restart` would. */
@Injectable()
export class DeploymentRestarter {
  constructor(
    private readonly client: KubernetesClient,
    private readonly reporter: Reporter,
  ) {}

  /** Doing it twice for one revision of the Secret, as a new leader might, restarts nothing twice. */
  async restart(identity: Observed, deployments: readonly string[], { metadata, revision }: SecretView): Promise<void> {
    // One annotation for each Secret, whose own name may be too long for a key.
    const annotation = `keybound.dev/secret-${digestOf(metadata.name)}`;
    for (const name of deployments) {
      const deployment = await this.client.get(DEPLOYMENTS, { namespace: metadata.namespace, name });
      // The right to write a WorkloadIdentity must not be the right to restart anything in its namespace.
      if (!deployment || !usesSecret(deployment, metadata.name)) {
        const message = `restartDeployments names ${name}, but no Deployment of that name uses the Secret ${metadata.name}`;
        await this.reporter.warn(apiResourceOf(identity.kind), identity, { reason: 'NotRestarted', message });
      } else if (deployment.spec?.template.metadata?.annotations?.[annotation] !== revision) {
        await this.client.patch(DEPLOYMENTS, deployment, {
          spec: { template: { metadata: { annotations: { [annotation]: revision } } } },
        });
      }
    }
  }
}

function usesSecret({ spec }: Deployment, name: string): boolean {
  const { containers = [], initContainers = [], ...pod } = spec?.template.spec ?? {};
  const inVariables = [...containers, ...initContainers].flatMap(({ env = [], envFrom = [] }) => [
    ...env.map(({ valueFrom }) => valueFrom?.secretKeyRef?.name),
    ...envFrom.map(({ secretRef }) => secretRef?.name),
  ]);
  return mountsOf(pod).includes(`Secret/${name}`) || inVariables.includes(name);
}
