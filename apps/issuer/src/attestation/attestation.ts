import type { SpiffeId } from '@keybound/spiffe';
import type { EntityManager } from 'typeorm';
import type { IssuanceRow } from '../storage/tables.js';

/** Whom a certificate may be minted for, and on what evidence. */
export interface Attestation {
  readonly id: SpiffeId;
  readonly by: IssuanceRow['attestedBy'];
  /** For evidence that goes back to a join token: the lineage of the WorkloadIdentity that the token was made for. */
  readonly lineage?: string;
  /** The serial of the SVID that was the only evidence. The new one joins its line, and is revoked with it. */
  readonly renews?: string;
  /**
   * Uses up a proof that works once, or throws if someone else just has. It runs in the transaction that records the
   * certificate, so a request that fails for any reason leaves the proof unspent.
   */
  readonly redeem?: (manager: EntityManager) => Promise<void>;
}

/** Takes the ID that an order names, if any, and gives the evidence on which that order is to be decided. */
export type Entitlement = (requested: SpiffeId | undefined) => Attestation | Promise<Attestation>;
