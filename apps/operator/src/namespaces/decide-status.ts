import type { Finding } from '../policy/reporter.js';
import type { AccountOutcome } from './account.reconciler.js';

export interface CoverageStatus {
  readonly isReady: boolean;
  readonly finding: Finding;
  readonly counts: { readonly namespaces: number; readonly serviceAccounts: number };
}

/**
 * Decides the status of a valid ClusterWorkloadIdentity.
 * @param outcomes Those of the accounts in its namespaces, in an order that does not change.
 */
export function decideStatus(name: string, namespaces: number, outcomes: readonly AccountOutcome[]): CoverageStatus {
  const having = (reason: string) => outcomes.filter(({ fault }) => fault?.reason === reason);
  const [refused, leftOut] = [having('IssuerRefused'), having('Conflict')];
  const counts = { namespaces, serviceAccounts: outcomes.length - refused.length - leftOut.length };
  const ready = (finding: Finding) => ({ isReady: true, finding, counts });

  if (refused[0]?.fault) {
    const message = `${refused[0].fault.message}. This kind needs an issuer of release 0.2.0 or later`;
    return { isReady: false, finding: { reason: 'IssuerRefused', message }, counts };
  }
  const excess = having('OverLimit').find(({ source }) => source === name)?.fault;
  if (excess) return { isReady: false, finding: excess, counts };
  if (leftOut[0]?.fault) return ready({ ...leftOut[0].fault, reason: 'AccountLeftOut', isWarning: true });
  if (namespaces > 0)
    return ready({ reason: 'InForce', message: 'Pods in the selected namespaces can obtain their IDs' });
  return ready({ reason: 'NoNamespaces', message: 'It selects no namespace; label one, or check the selector' });
}
