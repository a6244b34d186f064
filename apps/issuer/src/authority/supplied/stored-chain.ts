import type { CaChain } from '@keybound/pki';
import { parseCertificates } from '@keybound/spiffe';
import type { KeyRow } from '../../storage/tables.js';

/** The certificate of a stored root or intermediate and, if it is the user's own CA, those above it. */
export function storedChainOf({ publicPem }: Pick<KeyRow, 'publicPem'>): CaChain {
  const [first, ...above] = parseCertificates(publicPem, 'a stored CA');
  if (!first) throw new Error('a stored CA has no certificate');
  return [first, ...above];
}
