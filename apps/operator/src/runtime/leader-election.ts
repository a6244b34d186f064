import {
  isStatus,
  type ApiResource,
  type KubernetesClient,
  type KubernetesObject,
  type ObjectName,
} from '@keybound/kubernetes';
import { sleep, type Clock } from '@keybound/timing';

interface Lease extends KubernetesObject {
  readonly spec?: {
    readonly holderIdentity?: string;
    readonly leaseDurationSeconds?: number;
    readonly acquireTime?: string;
    readonly leaseTransitions?: number;
  };
}

interface ElectionOptions {
  readonly lease: ObjectName;
  readonly durationMs: number;
  /** Unique to this process. */
  readonly candidate: string;
  readonly onError: (error: unknown) => void;
}

const LEASES: ApiResource<Lease> = {
  apiVersion: 'coordination.k8s.io/v1',
  kind: 'Lease',
  plural: 'leases',
  isUrgent: true,
};

/**
 * Elects one replica through a Lease. No machine's clock is compared with another's: a Lease is free once this process
 * has seen it unchanged for its whole duration, and a leader stands down at two thirds of that.
 */
export class LeaderElection {
  /** Why the last attempt failed, if it did. */
  problem: string | undefined;
  private observed = { version: '', at: 0 };
  private readonly clock: Clock;

  constructor(
    private readonly client: KubernetesClient,
    private readonly options: ElectionOptions,
  ) {
    this.clock = client.clock;
  }

  /** Calls `lead` for each term, with a signal that aborts when the term ends. A replica that loses can win again. */
  async run(signal: AbortSignal, lead: (term: AbortSignal) => Promise<void>): Promise<void> {
    while (!signal.aborted) {
      const askedAt = this.clock.monotonic();
      if ((await this.claim()) === 'won') await this.serve(askedAt, signal, lead);
      else await this.pause(signal);
    }
  }

  private async serve(wonAt: number, signal: AbortSignal, lead: (term: AbortSignal) => Promise<void>): Promise<void> {
    const term = new AbortController();
    const end = () => term.abort();
    const standDownAfter = (askedAt: number) =>
      this.clock.after(Math.max(0, askedAt + (this.options.durationMs * 2) / 3 - this.clock.monotonic()), end);
    let cancelDeadline = standDownAfter(wonAt);
    signal.addEventListener('abort', end);
    if (signal.aborted) end();
    const leading = lead(term.signal);
    while (await this.pause(term.signal)) {
      const askedAt = this.clock.monotonic();
      const outcome = await this.claim();
      if (outcome === 'lost') end();
      if (outcome !== 'won') continue;
      cancelDeadline();
      cancelDeadline = standDownAfter(askedAt);
    }
    cancelDeadline();
    signal.removeEventListener('abort', end);
    await leading;
    if (signal.aborted) await this.release().catch(this.options.onError);
  }

  private async claim(): Promise<'won' | 'lost' | 'unknown'> {
    const { lease: name, candidate, durationMs, onError } = this.options;
    try {
      const lease = await this.client.get(LEASES, name);
      this.problem = undefined;
      if (lease && this.isHeldByAnother(lease)) return 'lost';
      // A MicroTime has six decimals.
      const now = new Date(this.clock.now()).toISOString().replace('Z', '000Z');
      const { holderIdentity, leaseTransitions = -1 } = lease?.spec ?? {};
      const takeover = holderIdentity === candidate ? {} : { acquireTime: now, leaseTransitions: leaseTransitions + 1 };
      const spec = {
        ...lease?.spec,
        ...takeover,
        holderIdentity: candidate,
        leaseDurationSeconds: durationMs / 1000,
        renewTime: now,
      };
      if (lease) await this.client.replace(LEASES, { ...lease, spec });
      else await this.client.create(LEASES, name.namespace, { metadata: name, spec });
      return 'won';
    } catch (error) {
      // Someone wrote first. It may have been an earlier request of ours that timed out, so the next read decides.
      if (isStatus(error, 409)) return 'unknown';
      this.problem = `cannot use the Lease: ${error instanceof Error ? error.message : 'unknown error'}`;
      onError(error);
      return 'unknown';
    }
  }

  private isHeldByAnother({ metadata: { resourceVersion = '' }, spec = {} }: Lease): boolean {
    if (resourceVersion !== this.observed.version)
      this.observed = { version: resourceVersion, at: this.clock.monotonic() };
    if (!spec.holderIdentity || spec.holderIdentity === this.options.candidate) return false;
    return this.clock.monotonic() - this.observed.at < (spec.leaseDurationSeconds ?? 0) * 1000;
  }

  /** Lets another replica take over without waiting out the duration. */
  private async release(): Promise<void> {
    const lease = await this.client.get(LEASES, this.options.lease);
    if (lease?.spec?.holderIdentity !== this.options.candidate) return;
    await this.client.replace(LEASES, { ...lease, spec: { ...lease.spec, holderIdentity: '' } });
  }

  /** Whether the pause ran its course. */
  private async pause(signal: AbortSignal): Promise<boolean> {
    await sleep(this.clock, Math.min(this.options.durationMs / 7, 2000), signal);
    return !signal.aborted;
  }
}
