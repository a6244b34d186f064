import { hash, randomBytes } from 'node:crypto';
import { SpiffeId } from '@keybound/spiffe';
import { CLOCK, DAY, formatDuration, HOUR, MINUTE, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Between } from 'typeorm';
import { requireCallerUnderStoredRoots } from '../authority/stale-caller.js';
import { Audit } from '../observability/audit.js';
import { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { Database } from '../storage/database.js';
import { joinTokenTable } from '../storage/tables.js';
import type { Attestation } from './attestation.js';

// The prefix lets secret scanners find a leaked token, and keeps a token from looking like a command-line flag.
const PREFIX = 'kbj_';
const TOKEN = /^kbj_[\w-]{43}$/;
const MAX_TTL_MS = 30 * DAY;

/** One-use secrets by which a workload outside a cluster first proves who it is. */
@Injectable()
export class JoinTokens {
  constructor(
    private readonly database: Database,
    private readonly policy: Policy,
    private readonly audit: Audit,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  async create(id: SpiffeId, caller: Caller, ttlMs = HOUR): Promise<{ token: string; expiresAt: number }> {
    const lineage = this.policy.lineageOf(id);
    // Its holder would be shut out by a change of labels, or by the first explicit identity.
    if (!this.policy.index.explicitIdentityOf(id)) {
      const cause = `the identity of ${id} comes from a ClusterWorkloadIdentity`;
      throw new Refusal('unknown_identity', `${cause}; a join token needs a WorkloadIdentity, so apply one`);
    }
    if (ttlMs > MAX_TTL_MS)
      throw new Refusal('invalid_request', `a join token lasts at most ${formatDuration(MAX_TTL_MS)}`);
    const token = PREFIX + randomBytes(32).toString('base64url');
    const spiffeId = id.toString();
    const expiresAt = this.clock.now() + ttlMs;
    // Under this lock, a compromise either comes first and is noticed, or comes after and cancels the token.
    await this.database.exclusively('authority', async (manager) => {
      await requireCallerUnderStoredRoots(manager, id.trustDomain, caller);
      await manager.insert(joinTokenTable, { hash: hashOf(token), spiffeId, lineage, expiresAt });
    });
    this.audit.record('join token created', caller, { spiffeId, expiresAt: new Date(expiresAt).toISOString() });
    return { token, expiresAt };
  }

  async attest(token: string): Promise<Attestation> {
    if (!TOKEN.test(token))
      throw new Refusal('invalid_proof', `that is not a join token: one is ${PREFIX} and 43 more characters`);
    const unexpired = () => {
      const now = this.clock.now();
      // One that would outlast the longest lifetime was made while the clock was ahead.
      return { hash: hashOf(token), expiresAt: Between(now + 1, now + MAX_TTL_MS + MINUTE) };
    };
    const row = await this.database.snapshot((manager) => manager.findOneBy(joinTokenTable, unexpired()));
    if (!row) throw spent();
    await this.audit.beforeSpendingJoinToken(row.spiffeId);
    return {
      id: SpiffeId.parse(row.spiffeId),
      by: 'join_token',
      lineage: row.lineage,
      async redeem(manager) {
        // Of several requests that have all seen the row, the database lets one delete it.
        if ((await manager.delete(joinTokenTable, unexpired())).affected !== 1) throw spent();
      },
    };
  }
}

// 256 random bits cannot be guessed from their hash, so neither a salt nor a slow function is needed.
function hashOf(token: string): string {
  return hash('sha256', token);
}

function spent(): Refusal {
  return new Refusal(
    'invalid_proof',
    'the join token is unknown, expired or used; make another with "keybound join-token create"',
  );
}
