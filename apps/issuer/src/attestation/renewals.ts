import type { X509Svid } from '@keybound/spiffe';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import { presentedBy, requireSvid, type Caller } from '../request/caller.js';
import { Database } from '../storage/database.js';
import { issuanceTable, type IssuanceRow } from '../storage/tables.js';
import type { Attestation } from './attestation.js';

/**
 * Accepts an SVID as proof for the next one, but only in a line that began with a join token. Any other SVID was
 * obtained by someone who can prove it again, and whoever copies one must not be able to keep it alive for ever.
 */
@Injectable()
export class Renewals {
  // An SVID object belongs to one connection, so this saves a query for each further request on it.
  private readonly lineages = new WeakMap<X509Svid, string>();

  constructor(
    private readonly database: Database,
    private readonly revocations: RevocationIndex,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  async attest(caller: Caller): Promise<Attestation> {
    const svid = (await this.underDroppedRoot(caller)) ?? requireSvid(caller).svid;
    const lineage = this.lineages.get(svid) ?? (await this.recordedLineage(svid));
    this.lineages.set(svid, lineage);
    return { id: svid.id, by: 'renewal', lineage, renews: svid.serial };
  }

  /**
   * After a compromise, a join token's holder has nothing but its old SVID. The signature on that means nothing now,
   * as the thief can make the same, so the record must be of this very certificate.
   */
  private async underDroppedRoot(caller: Caller): Promise<X509Svid | undefined> {
    const svid = caller.kind === 'anonymous' ? presentedBy(caller) : undefined;
    if (!svid) return undefined;
    const record = await this.recordOf(svid);
    if (record?.thumbprint !== svid.thumbprint || !record.lineage || record.expiresAt <= this.clock.now())
      return undefined;
    const revocation = this.revocations.revocationOf(svid);
    if (revocation) throw new Refusal('revoked', revocation);
    return svid;
  }

  private async recordedLineage(svid: X509Svid): Promise<string> {
    const record = await this.recordOf(svid);
    // Or a thief of the CA's key could trade a copy for a genuine certificate, which would survive the rotation.
    if (record?.lineage && record.thumbprint === svid.thumbprint) return record.lineage;
    throw new Refusal(
      'not_renewable',
      `this SVID of ${svid.id} is not on record as coming from a join token, so it cannot renew itself`,
    );
  }

  private recordOf({ serial, id }: X509Svid): Promise<IssuanceRow | null> {
    return this.database.snapshot((manager) => manager.findOneBy(issuanceTable, { serial, spiffeId: id.toString() }));
  }
}
