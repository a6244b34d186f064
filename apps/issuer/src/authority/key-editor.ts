import { CaError } from '@keybound/pki';
import type { TrustDomain } from '@keybound/spiffe';
import type { EntityManager } from 'typeorm';
import type { Moment } from '../storage/settled-time.js';
import { authorityTable, keyTable, type KeyRow } from '../storage/tables.js';
import { inPlay } from './key-dates.js';
import * as lifecycle from './key-lifecycle.js';
import { anchorOf } from './key-ring.js';
import type { KeyVault } from './key-vault.js';
import { newKey } from './new-key.js';
import { loadKeys, type StoredKey } from './stored-keys.js';
import type { Ca } from './supplied/supplied-ca.js';

interface Context extends Moment {
  readonly manager: EntityManager;
  /** Tells the other replicas, once the transaction has committed. */
  readonly announce: () => void;
  readonly trustDomain: TrustDomain;
  readonly lifetimes: lifecycle.Lifetimes;
}

/** Carries out the steps of the key lifecycle, within one transaction that holds the authority's lock. */
export class KeyEditor {
  constructor(
    readonly within: Context,
    public keys: readonly StoredKey[],
    public vault: KeyVault,
    /** The user's own CA, unless there is none or it was withdrawn. */
    readonly supplied: Ca | undefined,
  ) {}

  /** The root that is to take over next. */
  get nextRoot(): StoredKey | undefined {
    return lifecycle.find(inPlay(this.keys, this.within.now), 'root', 'prepared');
  }

  /** If the user's CA fails to sign, the steps that do not need it are still taken, and the failure is returned. */
  async takeDueSteps(): Promise<CaError | undefined> {
    let failure: CaError | undefined;
    for (;;) {
      const step = lifecycle.nextStep(
        this.keys,
        this.within,
        this.within.lifetimes,
        this.supplied && { ...this.supplied, isOffline: !!failure },
      );
      if (step.at > this.within.now) return failure;
      try {
        await (step.action === 'prepare' ? this.prepare(step.purpose) : this[step.action](step.key));
      } catch (error) {
        if (failure || !(error instanceof CaError)) throw error;
        failure = error;
      }
    }
  }

  async prepare(purpose: lifecycle.Purpose): Promise<void> {
    const { manager, trustDomain, lifetimes, now } = this.within;
    const { privateKey, ...key } = await newKey(
      purpose,
      { trustDomain, now, notAfter: now + lifetimes[purpose] },
      this,
    );
    const sealedKey = privateKey ? this.vault.seal(key.id, privateKey) : null;
    const dueAt = privateKey ? lifecycle.activationTime(purpose, this.keys, lifetimes, now) : this.adoptionTime(key);
    await manager.insert(keyTable, { ...key, purpose, sealedKey, state: 'prepared', since: now, dueAt });
    await this.changed(lifecycle.isInBundle(purpose));
  }

  reschedule(key: StoredKey, dueAt: number): Promise<void> {
    return this.update(key, { dueAt });
  }

  async remove({ id, purpose }: lifecycle.KeyState): Promise<void> {
    await this.within.manager.delete(keyTable, [{ id }, { parentId: id }]);
    await this.changed(lifecycle.isInBundle(purpose));
  }

  /** Returns how many keys it encrypted anew. */
  async reseal(vault: KeyVault): Promise<number> {
    if (vault === this.vault) return 0;
    const sealed = this.keys.filter(({ sealedKey }) => sealedKey !== null);
    for (const key of sealed) {
      await this.within.manager.update(
        keyTable,
        { id: key.id },
        { sealedKey: vault.seal(key.id, this.vault.unseal(key)) },
      );
    }
    this.vault = vault;
    await this.changed(false);
    return sealed.length;
  }

  private async activate(key: lifecycle.KeyState): Promise<void> {
    const { now } = this.within;
    const active = lifecycle.find(this.keys, key.purpose, 'active');
    if (active) await this.retire(active);
    await this.update(key, { state: 'active', since: now, dueAt: lifecycle.successionTime(key, now) });
  }

  private async reinstate(key: lifecycle.KeyState): Promise<void> {
    const { lifetimes, now } = this.within;
    const { purpose, state, expiresAt } = key;
    const standIn = lifecycle.find(this.keys, purpose, 'active');
    const dueAt = Math.min(lifecycle.successionTime(key, now), expiresAt - Math.floor(lifetimes[purpose] / 2));
    await this.update(key, { state: 'active', since: now, dueAt });
    // One that an earlier leap back made could be valid at the true time, and must not displace this root then.
    const outlived = this.keys.filter(
      (other) => other.purpose === 'root' && other.state === 'suspended' && other.expiresAt <= now,
    );
    if (purpose === 'root') for (const other of outlived) await this.dismiss(other);
    if (!standIn) return;
    const isSuccessor = state === 'retiring' || standIn.expiresAt > expiresAt;
    if (!isSuccessor) return this.dismiss(standIn);
    // It took over too soon, and waits for its turn again.
    const turn = Math.min(
      standIn.since,
      lifecycle.activationTime(purpose, [{ ...key, state: 'active' }], lifetimes, now),
    );
    await this.update(standIn, { state: 'prepared', since: now, dueAt: turn });
  }

  private retire(key: lifecycle.KeyState): Promise<void> {
    const { lifetimes, now } = this.within;
    return this.update(key, {
      state: 'retiring',
      since: now,
      dueAt: lifecycle.retirementTime(key.purpose, lifetimes, now),
    });
  }

  // Being due at once marks it as a stand-in. Its intermediates keep it published for as long as they are in use.
  private dismiss(root: lifecycle.KeyState): Promise<void> {
    const { now } = this.within;
    return this.update(root, { state: 'retiring', since: now, dueAt: now });
  }

  private suspend(key: lifecycle.KeyState): Promise<void> {
    const { lifetimes, now } = this.within;
    return this.update(key, { state: 'suspended', dueAt: lifecycle.retirementTime(key.purpose, lifetimes, now) });
  }

  private erase(key: lifecycle.KeyState): Promise<void> {
    return this.update(key, { sealedKey: null });
  }

  private async update({ id }: lifecycle.KeyState, change: Partial<KeyRow>): Promise<void> {
    await this.within.manager.update(keyTable, { id }, change);
    await this.changed(false);
  }

  // A CA under the root that is in use already is news to nobody.
  private adoptionTime(ca: Pick<KeyRow, 'publicPem'>): number {
    const { lifetimes, now } = this.within;
    const active = lifecycle.find(this.keys, 'root', 'active');
    return !active || anchorOf(active).raw.equals(anchorOf(ca).raw) ? now : now + lifecycle.shortestNotice(lifetimes);
  }

  private async changed(isBundleAffected: boolean): Promise<void> {
    const { manager, announce } = this.within;
    if (isBundleAffected) await manager.updateAll(authorityTable, { sequence: () => 'sequence + 1' });
    this.keys = await loadKeys(manager, this.keys);
    announce();
  }
}
