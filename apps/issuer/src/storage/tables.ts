import { EntitySchema } from 'typeorm';
import { integer, text } from './columns.js';
import { dpopProofTable } from './dpop-proof-table.js';
import { loginTable } from './login-table.js';
import { policyNoteTable } from './policy-note-table.js';
import type { Reckoning } from './reckoning.js';
import { resourceChangeTable, topicTable } from './replication-tables.js';

/** The one row that says whose authority this is. */
export interface AuthorityRow {
  readonly trustDomain: string;
  /** The bundle's `spiffe_sequence`. */
  readonly sequence: number;
}

export const authorityTable = new EntitySchema<AuthorityRow>({
  name: 'authority',
  columns: { trustDomain: text('trust_domain', { primary: true }), sequence: integer('sequence') },
});

/** A root, an intermediate, or a key that signs tokens or JWT-SVIDs. One that is gone has no row. */
export interface KeyRow {
  /** A certificate's serial, or a token key's `kid`. */
  readonly id: string;
  readonly purpose: 'root' | 'intermediate' | 'token' | 'jwt-svid';
  /** A `suspended` key was active until the clock left its lifetime. It signs again if the clock comes back. */
  readonly state: 'prepared' | 'active' | 'retiring' | 'suspended';
  /** An intermediate's root. */
  readonly parentId: string | null;
  /** In PEM: a CA's certificate, or a token key's public half. */
  readonly publicPem: string;
  /** The private key, encrypted. It is erased once the key has retired by settled time. */
  readonly sealedKey: string | null;
  /** When the key entered its state. A suspension leaves it as it was. */
  readonly since: number;
  /** When it is due to move on. */
  readonly dueAt: number;
  readonly expiresAt: number;
}

export const keyTable = new EntitySchema<KeyRow>({
  name: 'authority_keys',
  columns: {
    id: text('id', { primary: true }),
    purpose: text('purpose'),
    state: text('state'),
    parentId: text('parent_id', { nullable: true }),
    publicPem: text('public_pem'),
    sealedKey: text('sealed_key', { nullable: true }),
    since: integer('since'),
    dueAt: integer('due_at'),
    expiresAt: integer('expires_at'),
  },
});

/** The hash of the key of a user's root that was dropped as compromised. No CA under it may bring it back. */
export const withdrawnRootTable = new EntitySchema<Pick<KeyRow, 'id'>>({
  name: 'withdrawn_roots',
  columns: { id: text('id', { primary: true }) },
});

export interface ResourceRow {
  /** `Kind/namespace/name`. */
  readonly id: string;
  readonly json: string;
  /** Who keeps it: an administrator, or the operator on behalf of the cluster. Neither overwrites the other's. */
  readonly source: 'admin' | 'cluster';
  /** Random. It survives edits, but not a deletion, a move to another service account or a client's change of profile. */
  readonly lineage: string;
}

export const resourceTable = new EntitySchema<ResourceRow>({
  name: 'resources',
  columns: { id: text('id', { primary: true }), json: text('json'), source: text('source'), lineage: text('lineage') },
});

export interface JoinTokenRow {
  /** SHA-256 of the token, which is not stored. */
  readonly hash: string;
  readonly spiffeId: string;
  /** That of the WorkloadIdentity when the token was made. */
  readonly lineage: string;
  readonly expiresAt: number;
}

export const joinTokenTable = new EntitySchema<JoinTokenRow>({
  name: 'join_tokens',
  columns: {
    hash: text('hash', { primary: true }),
    spiffeId: text('spiffe_id'),
    lineage: text('lineage'),
    expiresAt: integer('expires_at'),
  },
});

/** The record of one certificate. */
export interface IssuanceRow {
  readonly serial: string;
  readonly spiffeId: string;
  /** The intermediate that signed it. */
  readonly signerId: string;
  /** How its holder proved who it was. `renewal` is a join token's holder presenting its previous SVID. */
  readonly attestedBy: 'join_token' | 'renewal' | 'service_account' | 'oidc' | 'operator' | 'admin' | 'issuer';
  /** That of the join token from which it descends, if it does. Only such a certificate can renew itself. */
  readonly lineage: string | null;
  /** Its `x5t#S256`. Whoever has the CA's key can copy a serial, but not this. */
  readonly thumbprint: string;
  /** The serial of the certificate that its holder had before, if the holder said. */
  readonly replaces: string | null;
  readonly issuedAt: number;
  readonly expiresAt: number;
}

export const issuanceTable = new EntitySchema<IssuanceRow>({
  name: 'issuances',
  columns: {
    serial: text('serial', { primary: true }),
    spiffeId: text('spiffe_id'),
    signerId: text('signer_id'),
    attestedBy: text('attested_by'),
    lineage: text('lineage', { nullable: true }),
    thumbprint: text('thumbprint'),
    replaces: text('replaces', { nullable: true }),
    issuedAt: integer('issued_at'),
    expiresAt: integer('expires_at'),
  },
  indices: [
    { name: 'issuances_by_signer', columns: ['signerId', 'expiresAt'] },
    { name: 'issuances_by_expiry', columns: ['expiresAt'] },
  ],
});

/** The last good bundle of another trust domain. */
export interface FederatedBundleRow {
  /** That of the relationship. */
  readonly id: string;
  readonly trustDomain: string;
  /** Whole, as it was fetched. */
  readonly document: string;
  /** The highest `spiffe_sequence` so far. It is text because the other domain's may not fit a signed 64 bits. */
  readonly highestSequence: string;
}

export const federatedBundleTable = new EntitySchema<FederatedBundleRow>({
  name: 'federated_bundles',
  columns: {
    id: text('id', { primary: true }),
    trustDomain: text('trust_domain'),
    document: text('document'),
    highestSequence: text('highest_sequence'),
  },
});

/** The one row that says how much time has surely passed. */
export const clockTable = new EntitySchema<Reckoning & { readonly id: 'issuer' }>({
  name: 'clock',
  columns: {
    id: text('id', { primary: true }),
    settledAt: integer('settled_at'),
    claimedAt: integer('claimed_at'),
    heldMs: integer('held_ms'),
    latestAt: integer('latest_at'),
  },
});

export const TABLES = [
  authorityTable,
  keyTable,
  withdrawnRootTable,
  resourceTable,
  joinTokenTable,
  issuanceTable,
  topicTable,
  resourceChangeTable,
  dpopProofTable,
  federatedBundleTable,
  loginTable,
  clockTable,
  policyNoteTable,
];
