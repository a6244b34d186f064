import type { Logger } from '@keybound/daemon';
import type { SubjectKey } from '@keybound/pki';
import type { Svid } from '@keybound/protocol';
import { thumbprintOf } from '@keybound/spiffe';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import type { Attestation } from '../attestation/attestation.js';
import { Authority } from '../authority/authority.js';
import { requireCallerUnder } from '../authority/stale-caller.js';
import { StaleSigner } from '../authority/stale-signer.js';
import { Audit, LOG } from '../observability/audit.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { Freshness } from '../storage/freshness.js';
import { IssuanceLog } from './issuance-log.js';

interface Contents {
  readonly key: SubjectKey;
  readonly hosts: readonly string[];
  readonly ttlMs: number;
  /** The serial of the certificate that the holder has now. */
  readonly replaces?: string | undefined;
}

/** The only place where a leaf is signed. It returns a workload's only once the record of it is durable. */
@Injectable()
export class Minter {
  constructor(
    private readonly authority: Authority,
    private readonly issuances: IssuanceLog,
    private readonly revocations: RevocationIndex,
    private readonly audit: Audit,
    private readonly freshness: Freshness,
    @Inject(CLOCK) private readonly clock: Clock,
    @Inject(LOG) private readonly log: Logger,
  ) {}

  async mint(attestation: Attestation, contents: Contents, caller?: Caller): Promise<Svid> {
    try {
      return await this.signAndRecord(attestation, contents, caller);
    } catch (error) {
      if (!(error instanceof StaleSigner)) throw error;
      await this.authority.reload();
      return this.signAndRecord(attestation, contents, caller);
    }
  }

  private async signAndRecord(
    { id, by: attestedBy, lineage, renews, redeem }: Attestation,
    { key, hosts, ttlMs, replaces }: Contents,
    caller?: Caller,
  ): Promise<Svid> {
    this.revocations.refuseBanned(id);
    // The issuer's own certificate rests on no resource, and a slow start must not be taken for an outage.
    if (attestedBy !== 'issuer') this.freshness.requireForMinting();
    const now = this.clock.now();
    const { bundle, svidSigner } = this.authority.ring;
    requireCallerUnder(bundle, caller);
    const { id: signerId, signer, chain } = svidSigner;
    if (signer.notAfter <= now + SECOND)
      throw new Refusal('unavailable', "the issuer's CA has expired and has no successor yet");
    const { der, serial, notAfter } = signer.sign({ id, key, hosts, now, ttlMs, renews });
    const spiffeId = id.toString();
    await this.issuances
      .append(
        {
          serial,
          spiffeId,
          signerId,
          attestedBy,
          lineage: lineage ?? null,
          thumbprint: thumbprintOf(der),
          replaces: replaces ?? null,
          issuedAt: now,
          expiresAt: notAfter,
        },
        redeem,
      )
      .catch((err: unknown) => {
        // Without its own certificate the issuer could serve nothing, not even what needs no write.
        if (attestedBy !== 'issuer' || err instanceof StaleSigner) throw err;
        this.log.warn({ err, serial }, "the issuer's own certificate is not on record");
      });
    this.audit.record('svid issued', caller, {
      spiffeId,
      serial,
      attestedBy,
      expiresAt: new Date(notAfter).toISOString(),
    });
    return { spiffeId, chain: [der, ...chain], expiresAt: notAfter / SECOND };
  }
}
