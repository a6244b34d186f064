import type { Logger } from '@keybound/daemon';
import { isStatus, KubernetesClient, type ApiResource, type KubernetesObject, type Page } from '@keybound/kubernetes';
import { CLOCK, MINUTE, SECOND, type Clock } from '@keybound/timing';
import type { V1PodSpec } from '@kubernetes/client-node';
import { Inject, Injectable } from '@nestjs/common';
import { Reporter } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { LOG } from '../settings.js';

export const URGENT_ANNOTATION = 'keybound.dev/urgent-change-at';
/** A kubelet looks at a pod's volumes by itself every 60 to 90 seconds. */
export const KUBELET_LAG_MS = 2 * MINUTE;

// The admission policy keybound-operator lets the operator change this, and nothing else of a pod.
const POD_ANNOTATION = 'keybound.dev/refreshed-at';
// The kubelet learns of the pod and of the Secret by separate watches. If the pod's is first, it mounts the old files
// again, and nothing in the API shows that. So pods are annotated at once, and again after each of these pauses.
const PAUSES_MS = [2 * SECOND, 8 * SECOND];
// Whoever can write a Secret can forge marks without end. A namespace earns one round in this time, and can save up
// two minutes' worth, which is enough for eight changes in a row.
const ROUND_COST_MS = 5 * SECOND;
const PAGE_SIZE = '250';
// For each namespace. With every worker busy, half of the client's sockets are still free for other writes.
const PARALLEL_PATCHES = 4;

interface Pod extends KubernetesObject {
  readonly spec: V1PodSpec;
}

const PODS: ApiResource<Pod> = { apiVersion: 'v1', kind: 'Pod', plural: 'pods' };

type Subject = readonly [ApiResource<unknown>, KubernetesObject];

interface Change {
  readonly mark: string;
  readonly subject: Subject;
  readonly pausesMs: number[];
  /** By the monotonic clock, as is `endsAt`. */
  dueAt: number;
  readonly endsAt: number;
  isReported?: boolean;
}

/** The annotation for a write that pods should see at once. Being in that write, it outlives the operator that made it. */
export function urgentMark(now: number): Record<string, string> {
  return { [URGENT_ANNOTATION]: new Date(now).toISOString() };
}

/** The Secrets and ConfigMaps in a pod's volumes, such as `Secret/tls`. */
export function mountsOf({ volumes = [] }: Pick<V1PodSpec, 'volumes'>): string[] {
  return volumes.flatMap(({ secret, configMap, projected }) =>
    [{ secret: secret && { name: secret.secretName }, configMap }, ...(projected?.sources ?? [])].flatMap((source) => [
      ...(source.secret?.name ? [`Secret/${source.secret.name}`] : []),
      ...(source.configMap?.name ? [`ConfigMap/${source.configMap.name}`] : []),
    ]),
  );
}

/**
 * Has kubelets show pods an urgent change of a Secret or ConfigMap. A kubelet remounts a pod's volumes whenever the
 * pod's annotations change. Pods are listed only then, a namespace at a time, and are never cached.
 */
@Injectable()
export class PodRefresher {
  private readonly queue: WorkQueue;
  /** By namespace, and then by what is mounted. */
  private readonly changes = new Map<string, Map<string, Change>>();
  /** When each of those namespaces will have earned back the rounds that it has had, by the monotonic clock. */
  private readonly repaidAt = new Map<string, number>();

  constructor(
    @Inject(LOG) private readonly log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly client: KubernetesClient,
    private readonly reporter: Reporter,
    controllers: Controllers,
  ) {
    this.queue = controllers.queue('pods', [], (namespace) => this.reconcile(namespace));
    controllers.onTermEnd(() => [this.changes, this.repaidAt].forEach((map) => map.clear()));
  }

  /**
   * Takes each version of a watched Secret or ConfigMap, and acts on a recent {@link urgentMark}.
   * @param subject What a failure's Event is to be about.
   */
  notice(resource: ApiResource<unknown>, object: KubernetesObject, subject: Subject = [resource, object]): void {
    const { namespace = '', name, annotations } = object.metadata;
    const mark = annotations?.[URGENT_ANNOTATION] ?? '';
    // The mark may be from a leader whose clock is ahead. Text that is no date gives NaN, and so is not recent.
    const isRecent = Math.abs(this.clock.now() - Date.parse(mark)) < KUBELET_LAG_MS;
    const [mount, now] = [`${resource.kind}/${name}`, this.clock.monotonic()];
    const changes = this.changes.get(namespace) ?? new Map<string, Change>();
    if (!isRecent || changes.get(mount)?.mark === mark) return;
    changes.set(mount, { mark, subject, pausesMs: [...PAUSES_MS], dueAt: now, endsAt: now + KUBELET_LAG_MS });
    this.changes.set(namespace, changes);
    this.queue.add(namespace);
  }

  private async reconcile(namespace: string): Promise<void> {
    const changes = this.changes.get(namespace) ?? new Map<string, Change>();
    const now = this.clock.monotonic();
    for (const [mount, { endsAt }] of changes) if (endsAt <= now) changes.delete(mount);
    if (changes.size === 0) for (const map of [this.changes, this.repaidAt]) map.delete(namespace);
    const due = new Map([...changes].filter(([, { dueAt }]) => dueAt <= now));
    if (due.size > 0) {
      const repaidAt = Math.max(this.repaidAt.get(namespace) ?? now, now) + ROUND_COST_MS;
      if (repaidAt - now > KUBELET_LAG_MS) {
        this.queue.addAfter(namespace, repaidAt - now - KUBELET_LAG_MS);
        return;
      }
      this.repaidAt.set(namespace, repaidAt);
      await this.refresh(namespace, due);
    }
    for (const change of due.values()) change.dueAt = this.clock.monotonic() + (change.pausesMs.shift() ?? Infinity);
    for (const { dueAt, endsAt } of changes.values())
      this.queue.addAfter(namespace, Math.min(dueAt, endsAt) - this.clock.monotonic());
  }

  private async refresh(namespace: string, due: ReadonlyMap<string, Change>): Promise<void> {
    try {
      for await (const pods of this.pagesOf(namespace)) {
        // The workers share one iterator, so each pod goes to one of them.
        const remaining = pods.values();
        const work = async () => {
          for (const pod of remaining) await this.annotate(pod, due);
        };
        await Promise.all(Array.from({ length: PARALLEL_PATCHES }, work));
      }
    } catch (error) {
      if (!isStatus(error, 403)) throw error;
      await this.report([...due.values()], 'list pods', error);
    }
  }

  private async *pagesOf(namespace: string): AsyncGenerator<readonly Pod[]> {
    const fieldSelector = `metadata.namespace=${namespace},spec.nodeName!=,status.phase!=Succeeded,status.phase!=Failed`;
    let next = '';
    do {
      const page: Page<Pod> = await this.client.list(PODS, { fieldSelector, limit: PAGE_SIZE, continue: next });
      yield page.items;
      next = page.metadata.continue ?? '';
    } while (next !== '');
  }

  // One pod that cannot be written must not keep the others waiting. The next round tries it again.
  private async annotate(
    { metadata: { namespace, name }, spec }: Pod,
    due: ReadonlyMap<string, Change>,
  ): Promise<void> {
    const changes = mountsOf(spec).flatMap((mount) => due.get(mount) ?? []);
    if (!changes.some(({ endsAt }) => this.clock.monotonic() < endsAt)) return;
    const annotations = { [POD_ANNOTATION]: new Date(this.clock.now()).toISOString() };
    try {
      // With no resourceVersion: the write depends on nothing else in the pod, whose status changes often.
      await this.client.patch(PODS, { metadata: { namespace, name } }, { metadata: { annotations } });
    } catch (error) {
      if (!isStatus(error, 404)) await this.report(changes, 'annotate pods', error);
    }
  }

  // Once for each change, however many pods it has.
  private async report(changes: readonly Change[], action: string, err: unknown): Promise<void> {
    const advice = isStatus(err, 403) ? 'Let it list and patch pods; its log has the refusal' : 'Its log says why';
    const message = `The operator cannot ${action}, so they may keep their old files for a minute or two. ${advice}`;
    for (const change of changes.filter(({ isReported }) => !isReported)) {
      change.isReported = true;
      this.log.warn({ namespace: change.subject[1].metadata.namespace, err }, `cannot ${action}`);
      await this.reporter.warn(...change.subject, { reason: 'PodsNotRefreshed', message });
    }
  }
}
