import { isDeepStrictEqual } from 'node:util';
import type { Logger } from '@keybound/daemon';
import { keyOfObject, KubernetesClient, type ApiResource, type KubernetesObject } from '@keybound/kubernetes';
import type { Problem } from '@keybound/resources';
import { CLOCK, MINUTE, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { LOG } from '../settings.js';
import { apiResourceOf, ClusterResources, type Observed, type Status } from './cluster-resources.js';

/** Something to tell the user, in a condition or an Event. */
export interface Finding {
  readonly reason: string;
  readonly message: string;
  /** For a resource that is Ready but degraded: the Event is a warning all the same. */
  readonly isWarning?: boolean;
}

export type StatusFields = Omit<Status, 'conditions'>;

const EVENTS: ApiResource = { apiVersion: 'v1', kind: 'Event', plural: 'events' };
const MAX_MESSAGE_LENGTH = 1000;
const REPEAT_AFTER_MS = 30 * MINUTE;
const MAX_REMEMBERED = 20_000;

/** Writes what `kubectl describe` shows. It writes nothing that has not changed. */
@Injectable()
export class Reporter {
  private readonly warnings = new Map<string, { readonly message: string; readonly at: number }>();

  constructor(
    @Inject(LOG) private readonly log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly client: KubernetesClient,
    private readonly resources: ClusterResources,
  ) {}

  /** Sets the whole status, and says whether the Ready condition changed. Each such change is also an Event. */
  async status(observed: Observed, isReady: boolean, finding: Finding, given: StatusFields = {}): Promise<boolean> {
    const { kind, metadata, ignored } = observed;
    const { reason, message, isWarning } = isReady && ignored ? ignoring(ignored, finding) : finding;
    const fields = { ...given, observedGeneration: metadata.generation };
    const { conditions: [before] = [], ...fieldsBefore } = observed.status;
    const status = isReady ? 'True' : 'False';
    const condition = {
      type: 'Ready',
      status,
      reason,
      message: message.slice(0, MAX_MESSAGE_LENGTH),
      observedGeneration: metadata.generation,
      lastTransitionTime: before?.status === status ? before.lastTransitionTime : timestampOf(this.clock.now()),
    };
    // In a merge patch, null removes a field.
    const changes = Object.keys({ ...fieldsBefore, ...fields })
      .map((field) => field as keyof StatusFields)
      .filter((field) => fields[field] !== fieldsBefore[field])
      .map((field): [string, string | number | null] => [field, fields[field] ?? null]);
    if (changes.length === 0 && isDeepStrictEqual(condition, before)) return false;
    const patch = { status: { ...Object.fromEntries(changes), conditions: [condition] } };
    await this.resources.informers[kind].through(
      keyOfObject(metadata),
      this.client.patch(apiResourceOf(kind), observed, patch, 'status'),
    );
    if (condition.reason === before?.reason && condition.message === before.message) return false;
    await this.event(apiResourceOf(kind), observed, isReady && !isWarning ? 'Normal' : 'Warning', condition);
    return true;
  }

  /**
   * Reports work that failed and will be tried again. A resource that was Ready stays so while `stillWorks`, since an
   * outage takes nothing away from it.
   */
  async failure(observed: Observed, finding: Finding, stillWorks: boolean): Promise<void> {
    const { conditions: [ready] = [], ...fields } = observed.status;
    const wasReady = ready?.status === 'True' && ready.observedGeneration === observed.metadata.generation;
    if (wasReady && stillWorks) await this.warn(apiResourceOf(observed.kind), observed, finding);
    // The first failure's words are kept. Replacing them would be a write, and each write brings another attempt.
    else if (ready?.reason !== finding.reason || ready.observedGeneration !== observed.metadata.generation) {
      await this.status(observed, false, finding, fields);
    }
  }

  /** A warning Event, unless the object has lately had the same one. */
  async warn(resource: ApiResource<unknown>, object: KubernetesObject, finding: Finding): Promise<void> {
    const id = `${object.metadata.uid ?? ''} ${finding.reason}`;
    const last = this.warnings.get(id);
    if (last?.message === finding.message && this.clock.monotonic() - last.at < REPEAT_AFTER_MS) return;
    if (this.warnings.size >= MAX_REMEMBERED) this.warnings.clear();
    this.warnings.set(id, { message: finding.message, at: this.clock.monotonic() });
    await this.event(resource, object, 'Warning', finding);
  }

  /** An Event is only advice, so failing to write one fails nothing. */
  async event(
    { apiVersion, kind }: ApiResource<unknown>,
    { metadata: { name, namespace, uid } }: KubernetesObject,
    type: 'Normal' | 'Warning',
    { reason, message }: Finding,
  ): Promise<void> {
    const now = timestampOf(this.clock.now());
    const event = {
      metadata: { generateName: `${name.slice(0, 50).replace(/[^a-z0-9]/g, '-')}-` },
      involvedObject: { apiVersion, kind, name, namespace, uid },
      source: { component: 'keybound-operator' },
      type,
      reason,
      message: message.slice(0, MAX_MESSAGE_LENGTH),
      firstTimestamp: now,
      lastTimestamp: now,
      count: 1,
    };
    await this.client
      .create(EVENTS, namespace ?? 'default', event)
      .catch((err: unknown) => this.log.warn({ err }, 'cannot write an Event'));
  }
}

function ignoring({ field, message }: Problem, rest: Finding): Finding {
  return { reason: 'FieldIgnored', message: `${rest.message}. But ${field}: ${message}`, isWarning: true };
}

/** A time as Kubernetes keeps it, in whole seconds. */
export function timestampOf(time: number): string {
  return new Date(time).toISOString().replace(/\.\d+/, '');
}
