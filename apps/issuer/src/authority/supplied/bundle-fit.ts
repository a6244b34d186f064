import type { X509Certificate } from 'node:crypto';
import { CaError, flawsOf, isMistakenFor, nameOf, type CaChain } from '@keybound/pki';
import type { Bundle, TrustDomain } from '@keybound/spiffe';

/** What a CA will be trusted beside. */
export interface Company {
  /** The chain of each root of the authority that has not expired. */
  readonly own: readonly CaChain[];
  readonly federated: readonly Bundle[];
}

const REMEDY = 'give the new CA a name of its own';

/**
 * Throws if peers would refuse the SVIDs of `chain`, or if it would make them refuse others. Otherwise it returns what
 * to warn of. A certificate that the authority has already is never refused, as that would stop a mesh that works.
 */
export function checkFitsBundle(chain: CaChain, trustDomain: TrustDomain, { own, federated }: Company): string[] {
  const isNew = ({ raw }: X509Certificate) => !own.flat().some((known) => known.raw.equals(raw));
  const flaws = flawsOf(chain, trustDomain);
  const fatal = flaws.find(({ isFatal, certificate }) => isFatal && isNew(certificate));
  if (fatal) throw new CaError(`${fatal.message}; have that certificate issued again`);
  if (chain.some(isNew)) {
    for (const other of own) {
      refuseNamesake(other.slice(-1), chain, 'this authority');
      refuseNamesake(chain.slice(-1), other, 'this authority');
    }
    for (const bundle of federated) refuseNamesake(bundle.roots, chain, bundle.trustDomain.name);
  }
  return flaws.map(({ message }) => message);
}

function refuseNamesake(roots: readonly X509Certificate[], chain: CaChain, owner: string): void {
  const namesake = roots.find((root) => isMistakenFor(root, chain));
  if (!namesake) return;
  throw new CaError(
    `a CA of ${owner} has the same name, ${nameOf(namesake)}, with another key. No key identifier tells them apart, ` +
      `so peers would check SVIDs against the wrong one; ${REMEDY}`,
  );
}
