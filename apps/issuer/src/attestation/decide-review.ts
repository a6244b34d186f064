import { SpiffeId } from '@keybound/spiffe';
import type { TokenReview } from '../kubernetes/cluster-api.js';
import { Refusal } from '../refusal.js';
import type { IssuerSettings } from '../settings.js';
import type { Attestation } from './attestation.js';

export const AUDIENCE = 'keybound';

const USERNAME = /^system:serviceaccount:([a-z0-9-]+):([a-z0-9.-]+)$/;
const SERVER_FAULT =
  /etcd|internal error|timeout|timed out|deadline|connection (refused|reset)|too many requests|\bEOF\b/i;

type Settings = Pick<IssuerSettings, 'trustDomain' | 'operatorServiceAccount'>;

/**
 * Decides whose token the API server has reviewed, or throws a {@link Refusal}. It takes no time, since the token's
 * dates are for the API server to judge.
 */
export function decideReview(settings: Settings, review: TokenReview): Attestation {
  const username = requireAuthenticated(review);
  requireAudience(review);
  return { id: idOf(settings, username), by: 'service_account' };
}

function requireAuthenticated({ username, error = 'not authenticated' }: TokenReview): string {
  if (username !== undefined) return username;
  // An API server that cannot look up the pod or account says "not authenticated" too, and only its words tell the two
  // apart. The names in quotes are those of a pod or an account, which anyone could call "timeout".
  if (SERVER_FAULT.test(error.replace(/"[^"]*"|\S+\/\S+/g, ''))) throw cannotReview(new Error(error));
  throw rejectedAccountToken(error.slice(0, 300));
}

// An authenticator that knows nothing of audiences accepts tokens meant for the API server, and then lists none.
function requireAudience({ audiences }: TokenReview): void {
  if (audiences.includes(AUDIENCE)) return;
  throw rejectedAccountToken(`the API server did not confirm the audience "${AUDIENCE}"`);
}

function idOf({ trustDomain, operatorServiceAccount: operator }: Settings, username: string): SpiffeId {
  const [, namespace, serviceAccount] = USERNAME.exec(username) ?? [];
  if (!namespace || !serviceAccount) throw rejectedAccountToken('it is not that of a service account');
  const isOperator = operator?.namespace === namespace && operator.name === serviceAccount;
  return isOperator
    ? SpiffeId.ofOperator(trustDomain)
    : SpiffeId.ofWorkload(trustDomain, { namespace, serviceAccount });
}

export function rejectedAccountToken(reason: string): Refusal {
  return new Refusal('invalid_proof', `the service-account token was not accepted: ${reason}`);
}

export function cannotReview(cause: unknown): Refusal {
  return new Refusal('unavailable', 'the Kubernetes API server cannot check the token now; try again', { cause });
}
