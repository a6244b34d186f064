import { keyOf, type Resource, type ResourceName } from '@keybound/resources';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { In, type EntityManager } from 'typeorm';
import { Authority } from '../authority/authority.js';
import { requireCallerUnderStoredRoots } from '../authority/stale-caller.js';
import { Audit } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database, inChunks } from '../storage/database.js';
import type { PolicyNoteRow } from '../storage/policy-note-table.js';
import { resourceChangeTable } from '../storage/replication-tables.js';
import { SerialQueue } from '../storage/serial-queue.js';
import { resourceTable, type ResourceRow } from '../storage/tables.js';
import { admit, admitFromCluster, type IndexedProblem, type Limits } from './admission.js';
import { endLogins } from './ended-logins.js';
import { withinMemory } from './large-apply.js';
import { lineageFor } from './lineage.js';
import { NoteStore } from './note-store.js';
import { PolicyChanges } from './policy-changes.js';
import { ResourceIndex } from './resource-index.js';
import { changesSince, logCommit, type Changes, type Position } from './resource-log.js';

export type Change = 'created' | 'configured' | 'unchanged';

export type Applied = { resources: readonly Resource[]; changes: Change[] } | { problems: IndexedProblem[] };

/** A row, with its resource as the object that the index will hold. */
type Entry = Pick<ResourceRow, 'id' | 'source' | 'lineage'> & { readonly resource: Resource };

/** What a request comes to, given the resources as they are. */
interface Decision<Result> {
  readonly result: Result;
  readonly write?: readonly Entry[];
  readonly erase?: readonly string[];
}

/** A change that has been sent to the database. */
interface Commit {
  readonly position: Position;
  readonly caller: Caller | undefined;
  readonly write: readonly Entry[];
  readonly erase: readonly string[];
  readonly notes: readonly PolicyNoteRow[];
}

// The drivers copy a statement's values several times over, so a large apply is written a little at a time.
const STATEMENT_BYTES = 256 * 1024;
const STATEMENT_ROWS = 500;

/** Changes resources: first on disk, then in the index, and only then does the caller hear of it. */
@Injectable()
export class ResourceStore implements OnModuleInit {
  // Whatever moves the index goes through this queue, so commits reach it in their order.
  private readonly queue = new SerialQueue();
  private position: Position | undefined;
  /** A commit that fails, as when its connection breaks, may have been made all the same. */
  private unconfirmed: Commit | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly database: Database,
    private readonly index: ResourceIndex,
    private readonly audit: Audit,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly authority: Authority,
    private readonly notes: NoteStore,
    private readonly changes: PolicyChanges,
  ) {}

  async onModuleInit(): Promise<void> {
    const reload = () => this.queue.run(() => this.database.snapshot((manager) => this.catchUp(manager)));
    await reload();
    this.changes.publishAll();
    this.database.follow('resources', reload);
  }

  /** All or nothing. It uses up `documents`. */
  apply(documents: string[], caller: Caller | undefined): Promise<Applied> {
    return this.commit<Applied>(caller, () => {
      const admitted = admit(withinMemory(documents), this.limits, this.index);
      if ('problems' in admitted) return { result: admitted };
      const { resources } = admitted;
      const changes = resources.map((resource) => this.changeBy(resource));
      const changed = resources.filter((_, position) => changes[position] !== 'unchanged');
      return { result: { resources, changes }, write: changed.map((resource) => this.entryFor(resource, 'admin')) };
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
      const result = admitFromCluster(json, this.limits, this.index);
      const { resource, inForce } = result;
      if (!inForce) return { result, erase: this.ifFromCluster(keyOf(resource)) };
      const entry = this.entryFor(resource, 'cluster', uid);
      return { result, write: this.holds(rowOf(entry)) ? [] : [entry] };
    });
  }

  removeFromCluster(name: ResourceName, caller: Caller): Promise<void> {
    return this.commit(caller, () => ({ result: undefined, erase: this.ifFromCluster(keyOf(name)) }));
  }

  private get limits(): Limits {
    return { settings: this.settings, exclusionOf: (name) => this.authority.ring.svidSigner.signer.exclusionOf(name) };
  }

  /** `decide` runs under the lock, on an index that has every commit of every replica. */
  private commit<Result>(caller: Caller | undefined, decide: () => Decision<Result>): Promise<Result> {
    return this.queue.run(async () => {
      const result = await this.database.exclusively('resources', async (manager, announce) => {
        if (this.database.isShared || this.unconfirmed) await this.catchUp(manager);
        // An earlier commit held this lock, so if it is not there by now it never will be.
        this.unconfirmed = undefined;
        const { result, write = [], erase = [] } = decide();
        if (write.length + erase.length === 0) return result;
        await requireCallerUnderStoredRoots(manager, this.settings.trustDomain, caller);
        this.unconfirmed = await this.store(manager, caller, write, erase);
        announce();
        return result;
      });
      if (this.unconfirmed) this.confirm(this.unconfirmed);
      return result;
    });
  }

  private async store(
    manager: EntityManager,
    caller: Caller | undefined,
    asked: readonly Entry[],
    erase: readonly string[],
  ): Promise<Commit> {
    const write = asked.concat(await this.consequencesOf(manager, asked, erase));
    for (const rows of statementsFor(write)) await manager.upsert(resourceTable, rows, ['id']);
    for (const chunk of inChunks(erase)) await manager.delete(resourceTable, { id: In(chunk) });
    const position = await logCommit(manager, this.position, write.map(({ id }) => id).concat(erase));
    const edits = [
      ...write.map(({ id, resource }) => ({ before: this.index.get(id), after: resource })),
      ...erase.map((id) => ({ before: this.index.get(id), after: undefined })),
    ];
    return { position, caller, write, erase, notes: await this.notes.write(manager, edits, position.revision) };
  }

  /** In the same commit, so that no crash leaves a Revocation stored and its refresh tokens alive. */
  private async consequencesOf(
    manager: EntityManager,
    write: readonly Entry[],
    erase: readonly string[],
  ): Promise<Entry[]> {
    const isRevocation = (id: string) => id.startsWith('Revocation/');
    const after = write.filter(({ id }) => isRevocation(id));
    const touched = new Set([...after.map(({ id }) => id), ...erase.filter(isRevocation)]);
    const before = [...touched].flatMap((id) => this.index.get(id) ?? []);
    const added = await endLogins(manager, [...before, ...after.map(({ resource }) => resource)], this.clock.now());
    return added
      .filter((one) => !touched.has(keyOf(one)) && !this.index.get(keyOf(one)))
      .map((one) => this.entryFor(one, 'admin'));
  }

  // In one turn of the event loop, so that no request sees half of a commit.
  private confirm({ position, caller, write, erase, notes }: Commit): void {
    for (const entry of write) {
      const before = this.index.get(entry.id);
      this.index.put(entry.resource, entry);
      this.audit.resourceChanged(caller, before, entry.resource, entry.source === 'cluster');
    }
    for (const id of erase) {
      this.audit.resourceChanged(caller, this.index.get(id), undefined, this.index.isFromCluster(id));
      this.index.delete(id);
    }
    this.changes.add(notes);
    this.position = position;
    this.unconfirmed = undefined;
  }

  private async catchUp(manager: EntityManager): Promise<void> {
    // Its caller was told of a failure. But if it is in force, it must have its audit lines.
    const { unconfirmed } = this;
    if (unconfirmed && (await manager.existsBy(resourceChangeTable, unconfirmed.position))) this.confirm(unconfirmed);
    const changes = await changesSince(manager, this.position);
    const since = changes.ids === 'all' ? 0 : (this.position?.revision ?? 0);
    this.absorb(changes, changes.ids.length === 0 ? [] : await this.notes.readSince(manager, since));
  }

  // In one turn too.
  private absorb({ position, ids, rows }: Changes, notes: readonly PolicyNoteRow[]): void {
    const gone = new Set(ids === 'all' ? this.index.keys : ids);
    for (const row of rows) {
      gone.delete(row.id);
      if (!this.holds(row)) this.index.put(JSON.parse(row.json) as Resource, row);
    }
    for (const id of gone) this.index.delete(id);
    this.changes.add(notes);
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

  private entryFor(resource: Resource, source: ResourceRow['source'], uid?: string): Entry {
    return { id: keyOf(resource), resource, source, lineage: lineageFor(resource, this.index, uid) };
  }

  private changeBy(resource: Resource): Change {
    const stored = this.index.get(keyOf(resource));
    if (!stored) return 'created';
    return JSON.stringify(stored) === JSON.stringify(resource) ? 'unchanged' : 'configured';
  }
}

function rowOf({ id, resource, source, lineage }: Entry): ResourceRow {
  return { id, json: JSON.stringify(resource), source, lineage };
}

function* statementsFor(entries: readonly Entry[]): Generator<ResourceRow[]> {
  let rows: ResourceRow[] = [];
  let bytes = 0;
  for (const entry of entries) {
    const row = rowOf(entry);
    rows.push(row);
    bytes += row.json.length;
    if (bytes < STATEMENT_BYTES && rows.length < STATEMENT_ROWS) continue;
    yield rows;
    [rows, bytes] = [[], 0];
  }
  if (rows.length > 0) yield rows;
}
