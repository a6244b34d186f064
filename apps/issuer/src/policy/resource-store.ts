import { keyOf, type Resource, type ResourceName } from '@keybound/resources';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { In, type EntityManager } from 'typeorm';
import { requireCallerUnderStoredRoots } from '../authority/stale-caller.js';
import { Audit } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database, inChunks } from '../storage/database.js';
import { SerialQueue } from '../storage/serial-queue.js';
import { resourceTable, type ResourceRow } from '../storage/tables.js';
import { admit, admitFromCluster, type IndexedProblem } from './admission.js';
import { endLogins } from './ended-logins.js';
import { lineageFor } from './lineage.js';
import { ResourceIndex } from './resource-index.js';
import { changesSince, logCommit, type Changes, type Position } from './resource-log.js';

export type Change = 'created' | 'configured' | 'unchanged';

/** What a request comes to, given the resources as they are. */
interface Decision<Result> {
  readonly result: Result;
  readonly write?: readonly ResourceRow[];
  readonly erase?: readonly string[];
}

/** Changes resources: first on disk, then in the index, and only then does the caller hear of it. */
@Injectable()
export class ResourceStore implements OnModuleInit {
  // Whatever moves the index goes through this queue, so commits reach it in their order.
  private readonly queue = new SerialQueue();
  private position: Position | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly database: Database,
    private readonly index: ResourceIndex,
    private readonly audit: Audit,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  async onModuleInit(): Promise<void> {
    const reload = () =>
      this.queue.run(async () => {
        this.absorb(await this.database.snapshot((manager) => changesSince(manager, this.position)));
      });
    await reload();
    this.database.follow('resources', reload);
  }

  /** All or nothing. */
  apply(
    documents: readonly string[],
    caller: Caller | undefined,
  ): Promise<{ changes: Change[] } | { problems: IndexedProblem[] }> {
    return this.commit<{ changes: Change[] } | { problems: IndexedProblem[] }>(caller, () => {
      const admitted = admit(documents, this.settings, this.index);
      if ('problems' in admitted) return { result: admitted };
      const changes = admitted.resources.map((resource) => this.changeBy(resource));
      const changed = admitted.resources.filter((_, position) => changes[position] !== 'unchanged');
      return { result: { changes }, write: changed.map((resource) => this.rowFor(resource, 'admin')) };
    });
  }

  /** An administrator can delete a cluster's resource too, as after removing the operator. A running one puts it back. */
  delete(name: ResourceName, caller: Caller): Promise<void> {
    return this.commit(caller, () => {
      if (this.index.get(keyOf(name))) return { result: undefined, erase: [keyOf(name)] };
      throw new Refusal('not_found', 'there is no such resource; "keybound get" lists them');
    });
  }

  /** Deletes those of `keys` that `isDue` picks. It is asked under the lock, after any other replica's edits. */
  deleteIf(keys: readonly string[], isDue: (resource: Resource) => boolean): Promise<void> {
    return this.commit(undefined, () => {
      const erase = keys.filter((key) => {
        const resource = this.index.get(key);
        return resource !== undefined && isDue(resource);
      });
      return { result: undefined, erase };
    });
  }

  putFromCluster(json: string, caller: Caller, uid?: string): Promise<ReturnType<typeof admitFromCluster>> {
    return this.commit(caller, () => {
      const result = admitFromCluster(json, this.settings, this.index);
      const { resource, inForce } = result;
      if (!inForce) return { result, erase: this.ifFromCluster(keyOf(resource)) };
      const row = this.rowFor(resource, 'cluster', uid);
      return { result, write: this.holds(row) ? [] : [row] };
    });
  }

  removeFromCluster(name: ResourceName, caller: Caller): Promise<void> {
    return this.commit(caller, () => ({ result: undefined, erase: this.ifFromCluster(keyOf(name)) }));
  }

  /** `decide` runs under the lock, on an index that has every commit of every replica. */
  private commit<Result>(caller: Caller | undefined, decide: () => Decision<Result>): Promise<Result> {
    return this.queue.run(async () => {
      const { result, write, erase, changes } = await this.database.exclusively(
        'resources',
        async (manager, announce) => {
          if (this.database.isShared) this.absorb(await changesSince(manager, this.position));
          const { result, write: asked = [], erase = [] } = decide();
          if (asked.length + erase.length === 0) return { result, write: asked, erase };
          await requireCallerUnderStoredRoots(manager, this.settings.trustDomain, caller);
          const write = [...asked, ...(await this.consequencesOf(manager, asked, erase))];
          const ids = [...write.map(({ id }) => id), ...erase];
          for (const chunk of inChunks(write)) await manager.upsert(resourceTable, chunk, ['id']);
          for (const chunk of inChunks(erase)) await manager.delete(resourceTable, { id: In(chunk) });
          announce();
          return {
            result,
            write,
            erase,
            changes: { position: await logCommit(manager, this.position, ids), ids, rows: write },
          };
        },
      );
      if (changes) this.absorb(changes);
      for (const { id } of write) this.audit.record('resource applied', caller, { resource: id });
      for (const id of erase) this.audit.record('resource deleted', caller, { resource: id });
      return result;
    });
  }

  /** In the same commit, so that no crash leaves a Revocation stored and its refresh tokens alive. */
  private async consequencesOf(
    manager: EntityManager,
    write: readonly ResourceRow[],
    erase: readonly string[],
  ): Promise<ResourceRow[]> {
    const touched = new Set([...write.map(({ id }) => id), ...erase]);
    const before = [...touched].flatMap((id) => this.index.get(id) ?? []);
    const after = write
      .filter(({ id }) => id.startsWith('Revocation/'))
      .map(({ json }) => JSON.parse(json) as Resource);
    const added = await endLogins(manager, [...before, ...after], this.clock.now());
    return added
      .filter((one) => !touched.has(keyOf(one)) && !this.index.get(keyOf(one)))
      .map((one) => this.rowFor(one, 'admin'));
  }

  // In one turn of the event loop, so that no request sees half of a commit.
  private absorb({ position, ids, rows }: Changes): void {
    const gone = new Set(ids === 'all' ? this.index.keys : ids);
    for (const row of rows) {
      gone.delete(row.id);
      if (!this.holds(row)) this.index.put(JSON.parse(row.json) as Resource, row);
    }
    for (const id of gone) this.index.delete(id);
    this.position = position;
  }

  private holds({ id, json, source, lineage }: ResourceRow): boolean {
    return (
      this.index.lineageOf(id) === lineage &&
      this.index.isFromCluster(id) === (source === 'cluster') &&
      JSON.stringify(this.index.get(id)) === json
    );
  }

  private ifFromCluster(key: string): string[] {
    return this.index.isFromCluster(key) ? [key] : [];
  }

  private rowFor(resource: Resource, source: ResourceRow['source'], uid?: string): ResourceRow {
    const lineage = lineageFor(resource, this.index, uid);
    return { id: keyOf(resource), json: JSON.stringify(resource), source, lineage };
  }

  private changeBy(resource: Resource): Change {
    const stored = this.index.get(keyOf(resource));
    if (!stored) return 'created';
    return JSON.stringify(stored) === JSON.stringify(resource) ? 'unchanged' : 'configured';
  }
}
