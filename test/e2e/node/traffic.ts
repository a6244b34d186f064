import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { eventually } from '@keybound/testing';
import type { TestCluster } from '@keybound/testing/cluster';
import { expect } from 'vitest';

const NAMESPACE = 'example-shop';
/** The example's callers with a token, a Secret and a pod certificate. */
const CALLERS = ['checkout', 'reports', 'refunds'];
const PROGRAM = readFileSync(join(import.meta.dirname, 'caller.js'), 'utf8');

/** A pod like that of each caller in k8s/example, which calls the service without pause and is never restarted. */
export class Traffic {
  private constructor(private readonly cluster: TestCluster) {}

  /** Returns once each pod has been served. */
  static async start(cluster: TestCluster): Promise<Traffic> {
    const { items } = await cluster.get('deployments', ...CALLERS, '--namespace', NAMESPACE);
    await cluster.apply(...items.map(podLike));
    const traffic = new Traffic(cluster);
    await traffic.served();
    return traffic;
  }

  /** Waits until each pod has been served again. */
  async served(): Promise<void> {
    const before = await eventually(() => this.totals(), 180_000).catch((error) => this.fail(error));
    await eventually(async () => {
      await setTimeout(500);
      for (const [index, totals] of (await this.totals()).entries()) {
        expect(totals.served, `${CALLERS[index]}: ${totals.errors}`).toBeGreaterThan(before[index].served);
      }
    }, 180_000).catch((error) => this.fail(error));
  }

  /** The calls of all pods since they started, and the last few errors of each. */
  async counts() {
    const all = await this.totals();
    const sum = (field) => all.reduce((total, each) => total + each[field], 0);
    const errors = all.flatMap(({ errors }, index) => errors.map((error) => `${CALLERS[index]}: ${error}`));
    return { served: sum('served'), failed: sum('failed'), errors };
  }

  private totals() {
    const log = (name) => `/api/v1/namespaces/${NAMESPACE}/pods/traffic-${name}/log?tailLines=1`;
    return Promise.all(CALLERS.map(async (name) => JSON.parse(await this.cluster.request('GET', log(name)))));
  }

  private async fail(cause): Promise<never> {
    throw new Error(`${cause.message}\n${await this.cluster.describe()}`, { cause });
  }
}

function podLike({ metadata, spec: { template } }) {
  const [container] = template.spec.containers;
  const command = ['node', '--input-type=module', '--eval', PROGRAM];
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name: `traffic-${metadata.name}`, namespace: NAMESPACE },
    spec: {
      ...template.spec,
      restartPolicy: 'Never',
      containers: [{ ...container, command, workingDir: '/opt/keybound', readinessProbe: undefined }],
    },
  };
}
