import { API_VERSION, keyOf } from '@keybound/resources';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { ResourceIndex } from '../policy/resource-index.js';
import { ResourceStore } from '../policy/resource-store.js';
import type { Revocation } from '../policy/revocation-index.js';
import { shortHash } from '../policy/short-hash.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { Tally } from '../transport/tally.js';
import { Horizons } from './horizons.js';

// Every verifier holds every entry, so workloads must not be able to add them without end. Administrators can.
const MAX_PER_HOLDER = 1000;
const MAX_FROM_HOLDERS = 50_000;
const HOLDER_PREFIX = /^holder-[0-9a-f]{16}-/;
const ALL_HOLDERS = 'all';

/** Stores Revocations, under names that follow from what they revoke, so that asking twice stores one. */
@Injectable()
export class Revoker {
  /** Holders' Revocations, stored or on their way, by the prefix of their names. */
  private readonly tally = new Tally<string>();

  constructor(
    private readonly resources: ResourceIndex,
    private readonly store: ResourceStore,
    private readonly horizons: Horizons,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    const releases = new Map<string, () => void>();
    resources.follow('Revocation', (before, after) => {
      const name = (before ?? after)?.metadata.name ?? '';
      const prefix = HOLDER_PREFIX.exec(name)?.[0];
      releases.get(name)?.();
      releases.delete(name);
      if (after && prefix) releases.set(name, this.count(prefix));
    });
  }

  /** Resolves to whether it is new. */
  async revoke(name: string, spec: Revocation['spec'], caller: Caller | undefined): Promise<boolean> {
    const isNew = !this.resources.get(keyOf({ kind: 'Revocation', namespace: '', name }));
    const resource = { apiVersion: API_VERSION, kind: 'Revocation', metadata: { name }, spec };
    const result = await this.store.apply([JSON.stringify(resource)], caller);
    if ('changes' in result) return isNew;
    const problems = result.problems.map(({ field, message }) => `${field.replace(/^spec\./, '')}: ${message}`);
    throw new Refusal('invalid_request', problems.join('; '));
  }

  /** For a token that was issued to `caller`. It counts towards the limit of `holder`: that workload, or a client's user. */
  async revokeOwnToken(holder: string, jti: string, expiresAt: number, caller: Caller): Promise<void> {
    const spec = { jti, expiresAt: new Date(expiresAt).toISOString() };
    await this.revokeWithinLimits(holder, jti, spec, caller);
  }

  /** For a grant that its own client gives up. It counts towards the user's limit. */
  async revokeOwnGrant(user: string, grant: string): Promise<void> {
    const expiresAt = new Date(this.horizons.ofTokensIssuedBy(this.clock.now())).toISOString();
    await this.revokeWithinLimits(user, grant, { grant, expiresAt });
  }

  private async revokeWithinLimits(
    holder: string,
    target: string,
    spec: Revocation['spec'],
    caller?: Caller,
  ): Promise<void> {
    const prefix = `holder-${shortHash(holder)}-`;
    // RFC 7009 section 2.2.1: on a 503 the client must assume that the token still exists, and may try again later.
    if (this.tally.of(prefix) >= MAX_PER_HOLDER || this.tally.of(ALL_HOLDERS) >= MAX_FROM_HOLDERS) {
      const limits = `${MAX_PER_HOLDER} for an ID and ${MAX_FROM_HOLDERS} in all`;
      throw new Refusal('unavailable', `too many unexpired tokens have been revoked; the limits are ${limits}`);
    }
    await this.revoke(prefix + shortHash(target), spec, caller).finally(this.count(prefix));
  }

  private count(prefix: string): () => void {
    const releases = [this.tally.take(prefix), this.tally.take(ALL_HOLDERS)];
    return () => releases.forEach((release) => release());
  }
}
