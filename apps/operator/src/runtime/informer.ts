import { once } from 'node:events';
import {
  isStatus,
  keyOfObject,
  type ApiResource,
  type KubernetesClient,
  type KubernetesObject,
  type Page,
  type Query,
} from '@keybound/kubernetes';
import { keepRunning } from '@keybound/timing';

export interface InformerOptions<Wire, Kept> {
  /** The versions that will do, best first. With several, the collection is optional: it is empty where none is served. */
  readonly resources: readonly [ApiResource<Wire>, ...ApiResource<Wire>[]];
  readonly selector?: Query;
  /** Whether an operator that cannot list it, as for want of a CRD or a right, is ready for its other work. */
  readonly isDispensable?: boolean;
  /** What to remember of an object. */
  readonly keep: (object: Wire) => Kept;
}

export interface InformerSupervision {
  readonly client: KubernetesClient;
  readonly watchTimeoutMs: number;
  readonly onError: (kind: string, error: unknown) => void;
  /** The API server answers again after a failure. */
  readonly onRecovery: () => void;
}

const PAGE_SIZE = '250';

/** A live copy of one collection. It survives errors, expired versions (410) and connections that go silent. */
export class Informer<Wire extends KubernetesObject, Kept> {
  /** The version in use, once it is known to be served. */
  resource: ApiResource<Wire> | undefined;
  /** Whether the first list is complete. Before that, an object's absence means nothing. */
  synced = false;
  /** Whether the last list or watch failed, so that the copy may be out of date. */
  failing = false;
  private objects = new Map<string, Kept>();
  private readonly listeners: ((key: string) => void)[] = [];
  private readonly deleteListeners: ((key: string) => void)[] = [];
  private readonly listListeners: (() => void)[] = [];
  private readonly writes = new Set<{ readonly key: string; overtaken: boolean }>();
  private version: string | undefined;

  constructor(
    private readonly options: InformerOptions<Wire, Kept>,
    private readonly supervision: InformerSupervision,
  ) {}

  get kind(): string {
    return this.options.resources[0].kind;
  }

  get isDispensable(): boolean {
    return this.options.isDispensable ?? false;
  }

  get(key: string): Kept | undefined {
    return this.objects.get(key);
  }

  keys(): Iterable<string> {
    return this.objects.keys();
  }

  /** Calls `listener` with the key of each object that appears, changes or goes. */
  onChange(listener: (key: string) => void): void {
    this.listeners.push(listener);
  }

  /** Calls `listener` for each deletion that the watch shows, but not for an object that a list lacks. */
  onDelete(listener: (key: string) => void): void {
    this.deleteListeners.push(listener);
  }

  /** Calls `listener` after each complete list, even an empty one. */
  onList(listener: () => void): void {
    this.listListeners.push(listener);
  }

  /**
   * Remembers what a request returns, since its event may be a while coming and a reconciler that saw the older state
   * would do its work again. An event that arrives during the request is no older, and wins.
   */
  async through(key: string, request: Promise<Wire | undefined>): Promise<void> {
    const write = { key, overtaken: false };
    this.writes.add(write);
    const object = await request.finally(() => this.writes.delete(write));
    if (write.overtaken) return;
    if (object) this.objects.set(key, this.options.keep(object));
    else this.objects.delete(key);
  }

  /** Follows the collection until `signal` aborts, then forgets it. */
  async run(signal: AbortSignal, onSynced: () => void): Promise<void> {
    const onError = (error: unknown) => {
      // After a lost connection the watch resumes where it was. After any refusal, only a new list is safe.
      if (!isStatus(error, 0, 429)) this.version = undefined;
      this.failing = true;
      this.supervision.onError(this.kind, error);
    };
    const follow = async (progressed: () => void) => {
      if (this.version === undefined) await this.list(signal);
      onSynced();
      await this.watch(signal);
      progressed();
    };
    await keepRunning(follow, { clock: this.supervision.client.clock, signal, onError, firstMs: 100, maxMs: 3000 });
    this.objects.clear();
    this.version = this.resource = undefined;
    this.synced = this.failing = false;
  }

  private async list(signal: AbortSignal): Promise<void> {
    const { client } = this.supervision;
    const resource = (this.resource = await this.servedVersion());
    const objects = new Map<string, Kept>();
    let version: string | undefined;
    for (let next: string | undefined = ''; resource && next !== undefined;) {
      const query: Query = { ...this.options.selector, limit: PAGE_SIZE, continue: next };
      const { items, metadata }: Page<Wire> = await client.list(resource, query, signal);
      for (const item of items) this.store(objects, item);
      version = metadata.resourceVersion;
      next = metadata.continue === '' ? undefined : metadata.continue;
    }
    // Keys that were there before are announced too: that is how a deletion missed in between comes to light.
    const keys = new Set([...this.objects.keys(), ...objects.keys()]);
    this.objects = objects;
    this.version = version;
    this.synced = true;
    for (const key of keys) this.announce(key);
    for (const listener of this.listListeners) listener();
  }

  private async servedVersion(): Promise<ApiResource<Wire> | undefined> {
    const { resources } = this.options;
    if (resources.length === 1) return resources[0];
    for (const resource of resources) if (await this.supervision.client.serves(resource)) return resource;
    return undefined;
  }

  // The server is asked to end each watch in good time. One that it has not ended a little later has stalled.
  private async watch(signal: AbortSignal): Promise<void> {
    const { client, watchTimeoutMs } = this.supervision;
    const stop = new AbortController();
    const abort = () => stop.abort();
    const cancelTimer = client.clock.after(watchTimeoutMs * 1.1 + 1000, abort);
    signal.addEventListener('abort', abort);
    try {
      if (signal.aborted) return;
      // With nothing to watch, the wait is until it is time to ask again: the cluster may be upgraded.
      if (!this.resource) {
        this.recovered();
        await once(stop.signal, 'abort');
        return;
      }
      const timeoutSeconds = String(Math.ceil(watchTimeoutMs / 1000));
      const query = {
        ...this.options.selector,
        resourceVersion: this.version ?? '',
        allowWatchBookmarks: 'true',
        timeoutSeconds,
      };
      for await (const { type, object } of client.watch(this.resource, query, stop.signal, () => this.recovered())) {
        this.version = object.metadata.resourceVersion;
        if (type === 'BOOKMARK') continue;
        const key = keyOfObject(object.metadata);
        if (type === 'DELETED') this.objects.delete(key);
        else this.store(this.objects, object);
        if (type === 'DELETED') for (const listener of this.deleteListeners) listener(key);
        this.announce(key);
      }
    } finally {
      cancelTimer();
      signal.removeEventListener('abort', abort);
    }
  }

  // Any namespace can write what is watched, so an object that cannot be read must not stop the watch for all.
  private store(objects: Map<string, Kept>, object: Wire): void {
    const key = keyOfObject(object.metadata);
    try {
      objects.set(key, this.options.keep(object));
    } catch (cause) {
      objects.delete(key);
      this.supervision.onError(this.kind, new Error(`cannot read ${key}, which counts as absent`, { cause }));
    }
  }

  private recovered(): void {
    if (this.failing) this.supervision.onRecovery();
    this.failing = false;
  }

  private announce(key: string): void {
    for (const write of this.writes) if (write.key === key) write.overtaken = true;
    for (const listener of this.listeners) listener(key);
  }
}
