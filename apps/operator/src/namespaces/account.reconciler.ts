import { nameOfKey } from '@keybound/kubernetes';
import { Injectable } from '@nestjs/common';
import { findingOf } from '../policy/failure-finding.js';
import { PolicySync } from '../policy/policy-sync.js';
import { RemovalGuard } from '../policy/removal-guard.js';
import type { Finding } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { Coverage } from './coverage.js';

/** What became of an account's derived identity. */
export interface AccountOutcome {
  /** The name of its ClusterWorkloadIdentity. */
  readonly source: string;
  readonly fault: Finding | undefined;
}

/** Gives the issuer an identity for each account that is covered, and removes the others'. Its keys are accounts. */
@Injectable()
export class AccountReconciler {
  /** Why the last pass failed, if it did. */
  failure: Finding | undefined;
  private readonly queue: WorkQueue;
  /** Each account whose identity the issuer may have been given in this term. */
  private readonly outcomes = new Map<string, AccountOutcome | undefined>();
  private readonly listeners: ((namespace: string) => void)[] = [];

  constructor(
    private readonly coverage: Coverage,
    private readonly sync: PolicySync,
    controllers: Controllers,
    guard: RemovalGuard,
  ) {
    this.queue = controllers.queue('serviceaccounts', coverage.sources, (account) => this.reconcile(account));
    sync.feedDerived(this.queue);
    guard.guardDerived(coverage.sources, (account) =>
      coverage.isComplete ? !!coverage.identityOf(account) : undefined,
    );
    // The cluster's other accounts cost no call. What an earlier leader gave one of them, the comparison finds.
    coverage.onAccountChange((account) => {
      if (this.outcomes.has(account) || coverage.identityOf(account)) this.queue.add(account);
    });
    controllers.onTermEnd(() => {
      this.outcomes.clear();
      this.failure = undefined;
    });
  }

  /** Whether the issuer has had every change that is known. */
  get isDone(): boolean {
    return this.queue.isIdle;
  }

  outcomeOf(account: string): AccountOutcome | undefined {
    return this.outcomes.get(account);
  }

  /** Calls `listener` with the namespace of each account that the issuer has had its say on. */
  onOutcome(listener: (namespace: string) => void): void {
    this.listeners.push(listener);
  }

  private async reconcile(account: string): Promise<void> {
    const identity = this.coverage.identityOf(account);
    this.outcomes.set(account, undefined);
    try {
      const { fault } = await this.sync.ensureDerived(account, identity);
      if (identity) this.outcomes.set(account, { source: identity.metadata.derivedFrom, fault });
      else this.outcomes.delete(account);
      this.failure = undefined;
    } catch (error) {
      this.failure = findingOf(error);
      throw error;
    }
    for (const listener of this.listeners) listener(nameOfKey(account).namespace ?? '');
  }
}
