import { lineOf } from '@keybound/spiffe';
import { Inject, Injectable } from '@nestjs/common';
import { Between } from 'typeorm';
import { Authority } from '../authority/authority.js';
import type { Revocation } from '../policy/revocation-index.js';
import { tokenHorizon } from '../policy/token-horizon.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from '../storage/database.js';
import { SettledTime } from '../storage/settled-time.js';
import { issuanceTable, type IssuanceRow } from '../storage/tables.js';

/** Works out when the last thing that a Revocation covers will have expired. In doubt, it errs on the late side. */
@Injectable()
export class Horizons {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly database: Database,
    private readonly authority: Authority,
    private readonly time: SettledTime,
  ) {}

  /**
   * Resolves to `undefined` if there is no telling.
   * @param since A time at which it was already in force.
   */
  async of({ spec: { serial, jti, grant, expiresAt } }: Revocation, since: number): Promise<number | undefined> {
    const stated = expiresAt === undefined ? undefined : Date.parse(expiresAt);
    if ((jti ?? grant) !== undefined) return stated ?? this.ofTokensIssuedBy(since);
    if (serial === undefined) return Infinity;
    const last = await this.lastOfLine(serial);
    // It may be another trust domain's, whose issuer has its own lifetimes and goes on renewing the line.
    if (!last) return stated;
    // A thief may have renewed it, and a restore or a failover may have lost the record of that.
    const unrecorded = last.lineage === null ? 0 : since + this.settings.maxSvidTtl;
    return Math.max(last.expiresAt, unrecorded, stated ?? 0);
  }

  ofTokensIssuedBy(time: number): number {
    return tokenHorizon(time, this.settings.maxTokenTtl, this.time, this.authority.ring);
  }

  /** Of the certificates in the same line as `serial`, the record of the one that expires last. */
  lastOfLine(serial: string): Promise<IssuanceRow | null> {
    const line = lineOf(serial);
    const where = { serial: line.length === 16 ? Between(line.padEnd(32, '0'), line.padEnd(32, 'f')) : line };
    return this.database.snapshot((manager) => manager.findOne(issuanceTable, { where, order: { expiresAt: 'DESC' } }));
  }
}
