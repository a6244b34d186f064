import { StartError } from '@keybound/daemon';
import { whyUnreadable } from '@keybound/pki';
import { Inject, Injectable } from '@nestjs/common';
import type { EntityManager } from 'typeorm';
import { ClusterApi } from '../kubernetes/cluster-api.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from '../storage/database.js';
import { SettledTime } from '../storage/settled-time.js';
import { authorityTable, withdrawnRootTable } from '../storage/tables.js';
import { openVaults, vaultOf, type Vaults } from './encryption-secret.js';
import { KeyEditor } from './key-editor.js';
import { find, type Lifetimes } from './key-lifecycle.js';
import { KeyRing } from './key-ring.js';
import { refuseLostStore } from './lost-store.js';
import { lifetimesOf } from './settings.js';
import { loadKeys, type StoredKey } from './stored-keys.js';
import { SuppliedCa, type Ca } from './supplied/supplied-ca.js';

export type Edit<T> = (editor: KeyEditor, vaults: Vaults) => Promise<T>;

export interface Outcome<T> {
  /** The keys as they were stored. */
  readonly before: readonly StoredKey[];
  readonly ring: KeyRing;
  readonly result: T;
}

/** Only the user's own CA can leave the lifecycle with no way on. */
export class NoSigner extends StartError {}

/** The stored keys, behind the lock that makes one replica at a time change them. */
@Injectable()
export class KeyStore {
  readonly lifetimes: Lifetimes;
  private vaults: Vaults | undefined;
  private withdrawn: readonly string[] = [];

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly database: Database,
    private readonly cluster: ClusterApi,
    private readonly suppliedCa: SuppliedCa,
    private readonly time: SettledTime,
  ) {
    this.lifetimes = lifetimesOf(settings);
  }

  /** The user's own CA, unless there is none or it was withdrawn. */
  get supplied(): Ca | undefined {
    const { current } = this.suppliedCa;
    return current && !this.withdrawn.includes(current.anchorKey) ? current : undefined;
  }

  /** Commits `edit` only if it leaves keys that can sign. */
  edit<T>(edit: Edit<T>): Promise<Outcome<T>> {
    return this.database.exclusively('authority', async (manager, announce) => {
      const outcome = await this.open(manager, announce, edit);
      // Or a crash could leave a wrong clock's dates as all that the next start has to go by.
      await this.time.save(manager);
      return outcome;
    });
  }

  /** Needs no write, and so works on a full disk. */
  read(): Promise<Outcome<void>> {
    return this.database.snapshot((manager) =>
      this.open(
        manager,
        () => undefined,
        () => Promise.resolve(),
      ),
    );
  }

  isEmpty(): Promise<boolean> {
    return this.database.snapshot(async (manager) => !(await manager.exists(authorityTable)));
  }

  private async open<T>(manager: EntityManager, announce: () => void, edit: Edit<T>): Promise<Outcome<T>> {
    const { trustDomain } = this.settings;
    const before = await loadKeys(manager);
    if (before.length === 0) await refuseLostStore(this.settings, this.cluster, this.vaults !== undefined);
    await this.claim(manager);
    this.withdrawn = (await manager.find(withdrawnRootTable)).map(({ id }) => id);
    const vaults = (this.vaults ??= await openVaults(this.settings, this.cluster, before.length === 0));
    // The time is read under the lock, which another replica may have held for a while.
    const within = { manager, announce, trustDomain, lifetimes: this.lifetimes, ...this.time.read() };
    const editor = new KeyEditor(within, before, vaultOf(before, vaults), this.supplied);
    const result = await edit(editor, vaults);
    requireSigner(editor);
    const { sequence } = await manager.findOneByOrFail(authorityTable, { trustDomain: trustDomain.name });
    const ring = new KeyRing(trustDomain, editor.keys, sequence, editor.vault, this.lifetimes, within.now);
    return { before, ring, result };
  }

  private async claim(manager: EntityManager): Promise<void> {
    const trustDomain = this.settings.trustDomain.name;
    const [authority] = await manager.find(authorityTable);
    if (!authority) {
      // A name that is already stored cannot be changed, and so is not judged again.
      const problem = whyUnreadable(this.settings.trustDomain);
      if (problem) throw new StartError(`--trust-domain ${problem}`);
      await manager.insert(authorityTable, { trustDomain, sequence: 0 });
    } else if (authority.trustDomain !== trustDomain) {
      throw new StartError(
        `the stored authority is that of ${authority.trustDomain}, but --trust-domain is ${trustDomain}; ` +
          'a trust domain cannot be changed, so set it back, or start a new authority in empty storage',
      );
    }
  }
}

function requireSigner({ keys, supplied, within: { now } }: KeyEditor): void {
  if (find(keys, 'intermediate', 'active')) return;
  if (!supplied) {
    throw new NoSigner(
      'the intermediate has expired, and only your own CA can sign the next; give it with --ca-cert-file',
    );
  }
  const shown = (time: number) => new Date(time).toISOString();
  throw new NoSigner(
    supplied.expiresAt <= now
      ? `your CA expired at ${shown(supplied.expiresAt)}; put a new one in its files`
      : `your CA cannot sign an intermediate at ${shown(now)}; check the clock, and see "keybound ca status"`,
  );
}
