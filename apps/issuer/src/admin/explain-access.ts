import type { ExplainAccessResponse } from '@keybound/protocol';
import type { SpiffeId } from '@keybound/spiffe';
import { SECOND } from '@keybound/timing';
import type { ResourceIndex } from '../policy/resource-index.js';
import { Refusal } from '../refusal.js';
import { spiffeIdField } from '../request/spiffe-id-field.js';
import { isUser } from '../request/user-field.js';
import type { AccessTokens } from '../tokens/access-tokens.js';
import { orAllScopes } from '../tokens/decide-token.js';

const MAX_POLICIES_NAMED = 10;
const CLIENT = /^[a-z0-9.-]{1,253}$/;

interface Question {
  /** A workload, or the name of an OAuthClient. */
  readonly from: SpiffeId | string;
  readonly audience: SpiffeId;
  readonly scopes: readonly string[];
  /** For whom `from` would act: in a token exchange, or as a client's user. */
  readonly subject: string | undefined;
}

export function callerField(from: string, client: string | undefined): SpiffeId | string {
  if (client === undefined) return spiffeIdField('from', from);
  if (from === '' && CLIENT.test(client)) return client;
  throw new Refusal('invalid_request', 'client: must be the name of an OAuthClient, and cannot stand beside from');
}

export function subjectField(field: string, text: string): string {
  if (isUser(text)) return text;
  if (text.startsWith('spiffe:')) return spiffeIdField(field, text).toString();
  throw new Refusal('invalid_request', `${field}: must be a SPIFFE ID, or <issuer URL>#<subject>`);
}

/** The verdict is that of the very function that decides tokens. What is added here is detail that only admins may see. */
export function explainAccess(tokens: AccessTokens, index: ResourceIndex, question: Question): ExplainAccessResponse {
  const { from, audience, subject } = question;
  const all = index.rulesFor(audience);
  const matching = typeof from === 'string' ? all?.matchingClient(from, subject) : all?.matching(from, subject);
  const rules = (matching ?? []).map((rule) => ({
    policy: { kind: rule.policy.kind, ...rule.policy.metadata },
    index: rule.index,
    from: rule.from,
    scopes: [...rule.scopes],
    onBehalfOf: [...(rule.onBehalfOf ?? [])],
  }));
  const warnings = audienceWarnings(index, audience);
  try {
    const { scopes, ttlMs } = tokens.decide({ client: from, audience, scopes: orAllScopes(question.scopes), subject });
    return { allowed: true, scopes: [...scopes], tokenTtlSeconds: ttlMs / SECOND, rules, missing: [], warnings };
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const missing = [
      ...(error.reason === 'invalid_target' && rules.length === 0 ? [] : [error.message]),
      ...(rules.length > 0 ? [] : [missingRule(index, question)]),
    ];
    return { allowed: false, scopes: [], tokenTtlSeconds: 0, rules, missing, warnings };
  }
}

function missingRule(index: ResourceIndex, { from, audience, subject }: Question): string {
  const rule = `"${typeof from === 'string' ? 'client' : 'from'}: ${from}"${subject === undefined ? '' : ` with "onBehalfOf: [${subject}]"`}`;
  const [policy] = index.rulesFor(audience)?.policies ?? [];
  if (policy) {
    const { namespace, name } = policy.metadata;
    return `no rule names the caller${subject === undefined ? '' : ' for that subject'}; add ${rule} to spec.allow of the AccessPolicy ${namespace}/${name}`;
  }
  if (index.isFederated(audience.trustDomain))
    return `the issuer of ${audience.trustDomain} decides who may call its services; ask there`;
  const { workload } = audience;
  if (!workload || !index.isLocal(audience)) return `${audience} is not the ID of a workload in this trust domain`;
  const where = `in namespace ${workload.namespace} with serviceAccountName ${workload.serviceAccount}`;
  return `there is no AccessPolicy for ${audience}; apply one ${where} that allows ${rule}`;
}

// A misspelt service account, in the audience or in a policy, shows as a policy that protects a neighbour.
function audienceWarnings(index: ResourceIndex, audience: SpiffeId): string[] {
  const { workload } = audience;
  if (!workload || !index.isLocal(audience)) return [];
  const hasIdentity = index.identityOf(audience) !== undefined;
  if (hasIdentity && index.rulesFor(audience)) return [];
  const others = index.keys
    .filter((key) => key.startsWith(`AccessPolicy/${workload.namespace}/`))
    .flatMap((key) => index.get(key) ?? [])
    .filter((resource) => resource.kind === 'AccessPolicy')
    .filter(({ spec }) => spec.serviceAccountName !== workload.serviceAccount)
    .map(
      ({ metadata, spec }) =>
        `the AccessPolicy ${metadata.namespace}/${metadata.name} protects another service account, ${spec.serviceAccountName}`,
    );
  const unnamed = others.length - MAX_POLICIES_NAMED;
  return [
    ...(hasIdentity ? [] : [`there is no WorkloadIdentity for the audience, ${audience}`]),
    ...others.slice(0, MAX_POLICIES_NAMED),
    ...(unnamed > 0 ? [`and ${unnamed} more; "keybound get apol -n ${workload.namespace}" lists them`] : []),
  ];
}
