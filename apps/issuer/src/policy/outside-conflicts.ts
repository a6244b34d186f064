import { whyUnreadable } from '@keybound/pki';
import { keyOf, type Problem, type Resource } from '@keybound/resources';
import { TrustDomain } from '@keybound/spiffe';
import type { ResourceIndex } from './resource-index.js';

const MAX_AUTHORITIES = 100;
const MAX_ALIASES = 1000;

/** Each outside authority or alias has one resource, so that it is clear who speaks for it. Our own domain has none. */
export function outsideConflicts(
  resource: Resource,
  appliedWith: readonly Resource[],
  index: ResourceIndex,
  own: TrustDomain,
): Problem[] {
  const claim = claimOf(resource);
  if (!claim) return [];
  if (resource.kind === 'FederatedTrustDomain' && resource.spec.trustDomain === own.name) {
    return [{ field: claim.field, message: "is this issuer's own trust domain, whose roots nobody else can supply" }];
  }
  // One that is already federated keeps working for the peers that can read its name.
  if (resource.kind === 'FederatedTrustDomain' && !index.isFederated(TrustDomain.parse(claim.value))) {
    const message = whyUnreadable(TrustDomain.parse(claim.value));
    if (message) return [{ field: claim.field, message }];
  }
  const stored = index.keys.filter((key) => key.startsWith(`${resource.kind}/`)).flatMap((key) => index.get(key) ?? []);
  const all = new Map(
    [...stored, ...appliedWith.filter(({ kind }) => kind === resource.kind)].map((item) => [keyOf(item), item]),
  );
  const most = resource.kind === 'AudienceAlias' ? MAX_ALIASES : MAX_AUTHORITIES;
  if (all.size > most) return [{ field: 'kind', message: `there can be at most ${most} of this kind` }];
  const other = [...all].find(([key, item]) => claimOf(item)?.value === claim.value && key !== keyOf(resource))?.[1];
  if (!other) return [];
  return [
    { field: claim.field, message: `already has the ${other.kind} ${other.metadata.name}; change or delete that one` },
  ];
}

function claimOf({ kind, spec }: Resource): { field: string; value: string } | undefined {
  if (kind === 'FederatedTrustDomain') return { field: 'spec.trustDomain', value: spec.trustDomain };
  if (kind === 'OidcIssuer') return { field: 'spec.audience', value: `${spec.issuerUrl} ${spec.audience}` };
  if (kind === 'AudienceAlias') return { field: 'spec.audience', value: spec.audience };
  return undefined;
}
