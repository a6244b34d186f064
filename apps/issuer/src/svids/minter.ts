import type { Logger } from '@keybound/daemon';
import type { SubjectKey } from '@keybound/pki';
import type { Svid } from '@keybound/protocol';
import { thumbprintOf } from '@keybound/spiffe';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import type { Attestation } from '../attestation/attestation.js';
import { Authority } from '../authority/authority.js';
import { StaleSigner } from '../authority/stale-signer.js';
import { Audit, LOG } from '../observability/audit.js';
import { Policy } from '../policy/policy.js';
import type { Caller } from '../request/caller.js';
import { Freshness } from '../storage/freshness.js';
import { decideCertificate, type CertificateOrder, type CertificateSnapshot } from './decide-certificate.js';
import { IssuanceLog } from './issuance-log.js';

interface Order extends CertificateOrder {
  readonly key: SubjectKey;
  /** The serial of the certificate that the holder has now. */
  readonly replaces?: string | undefined;
}

/** The only place where a leaf is signed. It returns a workload's only once the record of it is durable. */
@Injectable()
export class Minter {
  constructor(
    private readonly authority: Authority,
    private readonly issuances: IssuanceLog,
    private readonly policy: Policy,
    private readonly audit: Audit,
    private readonly freshness: Freshness,
    @Inject(CLOCK) private readonly clock: Clock,
    @Inject(LOG) private readonly log: Logger,
  ) {}

  async mint(attestation: Attestation, order: Order, caller?: Caller): Promise<Svid> {
    try {
      return await this.signAndRecord(attestation, order, caller);
    } catch (error) {
      if (!(error instanceof StaleSigner)) throw error;
      await this.authority.reload();
      return this.signAndRecord(attestation, order, caller);
    }
  }

  /** What a decision at this moment would go by. */
  get snapshot(): CertificateSnapshot {
    const { bundle, svidSigner } = this.authority.ring;
    return { policy: this.policy, bundle, signer: svidSigner.signer };
  }

  // No await comes between the decision and the signature, so nothing is signed once a delete has returned.
  private async signAndRecord(attestation: Attestation, order: Order, caller?: Caller): Promise<Svid> {
    const { id, by: attestedBy, lineage, renews, redeem } = attestation;
    const { key, replaces } = order;
    const now = this.clock.now();
    const { hosts, ttlMs, exclusions } = decideCertificate(this.snapshot, { ...order, attestation, caller }, now);
    // The issuer's own certificate rests on no resource, and a slow start must not be taken for an outage.
    if (attestedBy !== 'issuer') this.freshness.requireForMinting();
    const { id: signerId, signer, chain } = this.authority.ring.svidSigner;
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
    if (exclusions.length > 0) this.log.warn({ spiffeId, exclusions }, 'names that the CA excludes were left out');
    return { spiffeId, chain: [der, ...chain], expiresAt: notAfter / SECOND };
  }
}
