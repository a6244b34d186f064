import { AuthorityServiceService as Service, type GetAuthorityResponse } from '@keybound/protocol';
import { CLOCK, SECOND, sleep, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { replaceAllKeys, rotateRoot } from '../authority/interventions.js';
import { SuppliedCa } from '../authority/supplied/supplied-ca.js';
import { Audit } from '../observability/audit.js';
import { Policy } from '../policy/policy.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import { Database } from '../storage/database.js';
import { GrpcRouter } from '../transport/grpc-router.js';
import { BundleCopies } from '../trust/bundle-copies.js';
import { auditedEdit } from './audited-edit.js';
import { keyReports } from './key-reports.js';
import { unreachedHolders, type Holder } from './unreached-holders.js';

const MAX_WAIT_SECONDS = 300;
const MAX_LISTED_HOLDERS = 10_000;
const POLL_MS = 500;

const seconds = (time: number) => Math.floor(time / SECOND);

@Injectable()
export class AuthorityRpc implements OnModuleDestroy {
  private readonly closing = new AbortController();

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly authority: Authority,
    private readonly suppliedCa: SuppliedCa,
    private readonly database: Database,
    private readonly revocations: RevocationIndex,
    copies: BundleCopies,
    audit: Audit,
    policy: Policy,
    router: GrpcRouter,
  ) {
    const forAdmins = router.guardedBy((caller) => policy.requireAdmin(caller));

    forAdmins(Service.getAuthority, async () => this.report(await this.unreachedAfter(0)));

    forAdmins(Service.rotateRoot, async ({ afterSeconds }, caller) => {
      await this.rereadSuppliedCa();
      const afterMs = afterSeconds === 0 ? undefined : afterSeconds * SECOND;
      const { id, dueAt } = await auditedEdit(authority, audit, {
        caller,
        action: 'rotate root',
        edit: (editor) => rotateRoot(editor, afterMs),
      });
      return { rootId: id, activeAt: seconds(dueAt), staleBundles: await copies.confirm() };
    });

    forAdmins(Service.replaceCompromisedKeys, async ({ waitSeconds }, caller) => {
      if (waitSeconds > MAX_WAIT_SECONDS)
        throw new Refusal('invalid_request', `wait_seconds: at most ${MAX_WAIT_SECONDS}`);
      await this.rereadSuppliedCa();
      const cancelledJoinTokens = await auditedEdit(authority, audit, {
        caller,
        action: 'replace compromised keys',
        edit: replaceAllKeys,
      });
      const unreached = await this.unreachedAfter(waitSeconds * SECOND);
      const staleBundles = await copies.confirm();
      return { authority: this.report(unreached), cancelledJoinTokens, staleBundles };
    });

    forAdmins(Service.reencryptKeys, async (_, caller) => {
      const reencryptedKeys = await authority.edit((editor, { current }) => editor.reseal(current));
      if (reencryptedKeys > 0) audit.record('authority changed', caller, { action: 'reencrypt keys' });
      return { reencryptedKeys };
    });
  }

  onModuleDestroy(): void {
    this.closing.abort();
  }

  // The administrator may have replaced the files a moment ago, and means those.
  private async rereadSuppliedCa(): Promise<void> {
    await this.suppliedCa.reload();
    const problem = this.suppliedCa.problem ?? this.authority.withdrawal;
    if (problem) throw new Refusal('invalid_request', problem);
  }

  private async unreachedAfter(longestWaitMs: number): Promise<Holder[]> {
    const deadline = this.clock.monotonic() + longestWaitMs;
    for (;;) {
      const holders = await this.database.snapshot((manager) =>
        unreachedHolders(manager, this.revocations, this.clock.now()),
      );
      // Nothing renews what an administrator has minted.
      const isSettled = holders.every(({ attestedBy }) => attestedBy === 'admin');
      const leftMs = deadline - this.clock.monotonic();
      if (isSettled || leftMs <= 0 || this.closing.signal.aborted) return holders;
      await sleep(this.clock, Math.min(POLL_MS, leftMs), this.closing.signal);
    }
  }

  private report(unreached: readonly Holder[]): GetAuthorityResponse {
    const { ring, timeline, warnings } = this.authority;
    return {
      trustDomain: ring.bundle.trustDomain.name,
      keys: keyReports(ring),
      timeline: timeline.map((change) => ({ ...change, at: seconds(change.at) })),
      warnings,
      unreached: unreached
        .slice(0, MAX_LISTED_HOLDERS)
        .map((each) => ({ ...each, expiresAt: seconds(each.expiresAt) })),
      unreachedCount: unreached.length,
    };
  }
}
