import type { RevocationList } from '@keybound/protocol';

/** What an identity's clients and servers ask of the revocations. */
export type Revocations = Pick<RevocationList, 'hasAny' | 'onChange' | 'isStale' | 'ageMs'>;
