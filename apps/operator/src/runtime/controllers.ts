import { once, setMaxListeners } from 'node:events';
import type { Finding, Logger } from '@keybound/daemon';
import { isStatus, KubernetesClient, type KubernetesObject } from '@keybound/kubernetes';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Counter, Gauge, Registry } from 'prom-client';
import { LOG, SETTINGS, type OperatorSettings } from '../settings.js';
import { Informer, type InformerOptions } from './informer.js';
import { WorkQueue } from './work-queue.js';

// Objects of one kind that are worked on at once.
const CONCURRENCY = 16;

export type Source = Pick<
  Informer<KubernetesObject, unknown>,
  'kind' | 'synced' | 'failing' | 'isDispensable' | 'run' | 'onList'
>;

interface Controller {
  readonly name: string;
  readonly queue: WorkQueue;
  readonly needs: readonly Source[];
}

/** Makes the informers and queues that reconcilers ask for, and runs them all for each term as leader. */
@Injectable()
export class Controllers {
  private readonly informers: Source[] = [];
  private readonly controllers: Controller[] = [];
  private readonly termEndListeners: (() => void)[] = [];
  private readonly reconciles: Counter<'controller' | 'result'>;
  private readonly watchFailures: Counter<'kind'>;
  private term: AbortSignal | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: OperatorSettings,
    @Inject(LOG) private readonly log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly client: KubernetesClient,
    registry: Registry,
  ) {
    const registers = [registry];
    const { controllers } = this;
    const labelNames = ['controller', 'result'] as const;
    this.reconciles = new Counter({
      name: 'keybound_operator_reconciles_total',
      help: 'Passes over one object',
      labelNames,
      registers,
    });
    this.watchFailures = new Counter({
      name: 'keybound_operator_watch_failures_total',
      help: 'Lists and watches that failed or stalled',
      labelNames: ['kind'],
      registers,
    });
    new Gauge({
      name: 'keybound_operator_queue_depth',
      help: 'Objects waiting for a worker',
      labelNames: ['controller'],
      registers,
      collect() {
        for (const { name, queue } of controllers) this.set({ controller: name }, queue.depth);
      },
    });
  }

  /** Why a leader cannot do all of its work yet. */
  get problems(): Finding[] {
    if (!this.term) return [];
    return this.informers
      .filter(({ synced, failing }) => !synced || failing)
      .map(({ kind, synced, failing, isDispensable }) => {
        if (synced) return { state: 'unable', cause: `has lost its watch on every ${kind}` };
        if (!failing || !isDispensable) return { state: 'unable', cause: `has not listed every ${kind} yet` };
        return { state: 'degraded', cause: `cannot list every ${kind}; apply this release's CRDs and roles` };
      });
  }

  informer<Wire extends KubernetesObject, Kept>(options: InformerOptions<Wire, Kept>): Informer<Wire, Kept> {
    const informer = new Informer(options, {
      client: this.client,
      watchTimeoutMs: this.settings.watchTimeout,
      onError: (kind, err) => {
        this.watchFailures.inc({ kind });
        this.log.warn({ kind, err }, 'watch failed');
      },
      onRecovery: () => this.retryFailed(),
    });
    this.informers.push(informer);
    return informer;
  }

  /** The queue holds its keys until each informer that it `needs` is complete. */
  queue(name: string, needs: readonly Source[], reconcile: (key: string) => Promise<void>): WorkQueue {
    const onResult = (key: string, failure?: { readonly error: unknown }) => {
      // A conflict is the guard on a write doing its job: the object has moved on, and is looked at again.
      const result = !failure ? 'done' : isStatus(failure.error, 409) ? 'conflict' : 'failed';
      this.reconciles.inc({ controller: name, result });
      if (result === 'failed' && !this.term?.aborted)
        this.log.warn({ controller: name, key, err: failure?.error }, 'will try again');
    };
    const queue = new WorkQueue({ reconcile, onResult, concurrency: CONCURRENCY, clock: this.clock });
    this.controllers.push({ name, queue, needs });
    return queue;
  }

  /** For dropping what was learnt in a term: another leader may change it before the next. */
  onTermEnd(listener: () => void): void {
    this.termEndListeners.push(listener);
  }

  retryFailed(): void {
    for (const { queue } of this.controllers) queue.retryFailed();
  }

  async run(term: AbortSignal): Promise<void> {
    // Informers outlast the queues, or a reconciler still at work would take an emptied cache for a deletion.
    const watching = new AbortController();
    setMaxListeners(0, watching.signal, term);
    // A write that hangs must not hold up the next leader, or be sent once there is one.
    this.client.waitUntilAborted(term);
    const startQueues = () => {
      for (const { queue, needs } of this.controllers)
        if (!term.aborted && needs.every(({ synced }) => synced)) queue.start();
    };
    this.term = term;
    const informers = Promise.all(this.informers.map((informer) => informer.run(watching.signal, startQueues)));
    if (!term.aborted) await once(term, 'abort');
    await Promise.all(this.controllers.map(({ queue }) => queue.stop()));
    watching.abort();
    await informers;
    for (const listener of this.termEndListeners) listener();
    this.term = undefined;
  }
}
