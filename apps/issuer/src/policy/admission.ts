import {
  isDerived,
  keyOf,
  parseDerivedIdentity,
  parseResource,
  type Problem,
  type Resource,
} from '@keybound/resources';
import { formatDuration, parseDuration } from '@keybound/timing';
import { Refusal } from '../refusal.js';
import { issuerHosts } from '../request/issuer-url.js';
import type { IssuerSettings } from '../settings.js';
import type { ResourceRow } from '../storage/tables.js';
import { certificateRuleProblems } from './client-certificate-rule.js';
import { mayUseDnsName, type DnsRules } from './dns-grants.js';
import { outsideConflicts } from './outside-conflicts.js';
import type { ResourceIndex } from './resource-index.js';

export type IndexedProblem = Problem & { readonly index: number };

/** What bounds a resource, besides its schema and the other resources. */
export interface Limits {
  readonly settings: IssuerSettings;
  /** Why the CA's name constraints rule out a DNS name, if they do. */
  readonly exclusionOf: (name: string) => string | undefined;
}

const MAX_PROBLEMS = 100;
const TAKEN = {
  admin: "is that of one of the cluster's resources; change it with kubectl",
  cluster: 'is that of a resource from "keybound apply"; remove that one with "keybound delete", or rename this one',
};

export function dnsRulesOf(settings: IssuerSettings): DnsRules {
  return { grants: settings.allowDnsName, clusterDomain: settings.clusterDomain, reserved: issuerHosts(settings) };
}

/** Checks resources against their schemas, then the issuer's limits, then each other and what is already stored. */
export function admit(
  documents: Iterable<string>,
  limits: Limits,
  index: ResourceIndex,
): { resources: Resource[] } | { problems: IndexedProblem[] } {
  const { settings } = limits;
  const dnsRules = dnsRulesOf(settings);
  const resources: Resource[] = [];
  const problems: IndexedProblem[] = [];
  let position = 0;
  for (const json of documents) {
    const result = parseJson(json, parseResource);
    const found = 'problems' in result ? result.problems : beyondLimits(result.resource, limits, dnsRules);
    if ('resource' in result) resources.push(result.resource);
    problems.push(...found.slice(0, MAX_PROBLEMS).map((problem) => ({ ...problem, index: position })));
    if (problems.length >= MAX_PROBLEMS) break;
    position++;
  }
  const all = problems.length > 0 ? problems : conflicts(resources, settings, index, 'admin');
  return all.length > 0 ? { problems: all.slice(0, MAX_PROBLEMS) } : { resources };
}

/**
 * The API server has already accepted a cluster's resource, and refusing a new version would leave the old one, and
 * whatever it allowed, in force. So one that is beyond the limits is admitted, and decisions leave out the excess.
 */
export function admitFromCluster(
  json: string,
  limits: Limits,
  index: ResourceIndex,
): { resource: Resource; inForce: boolean; problems: Problem[] } {
  const result = parseJson(json, parseFromCluster);
  if ('problems' in result) throw new Refusal('invalid_request', 'resource_json: is not a valid resource');
  const { resource } = result;
  const conflict = conflicts([resource], limits.settings, index, 'cluster');
  if (conflict.length > 0) return { resource, inForce: false, problems: conflict };
  const problems = beyondLimits(resource, limits, dnsRulesOf(limits.settings));
  // A client that any workload could be has no excess to leave out: its whole means of authentication is unsound.
  return { resource, inForce: resource.kind !== 'OAuthClient' || problems.length === 0, problems };
}

function parseFromCluster(input: unknown): ReturnType<typeof parseResource> {
  const resource = parseDerivedIdentity(input);
  return resource ? { resource } : parseResource(input);
}

function parseJson(json: string, parse: typeof parseResource): ReturnType<typeof parseResource> {
  let input: unknown;
  try {
    input = JSON.parse(json);
  } catch {
    return { problems: [{ field: '', message: 'is not JSON' }] };
  }
  return parse(input);
}

function beyondLimits(resource: Resource, { settings, exclusionOf }: Limits, dnsRules: DnsRules): Problem[] {
  if (resource.kind === 'OAuthClient') return certificateRuleProblems(resource);
  if (resource.kind === 'AccessPolicy') {
    return tooLong('spec.tokenTtl', resource.spec.tokenTtl, settings.maxTokenTtl, '--max-token-ttl');
  }
  if (resource.kind !== 'WorkloadIdentity') return [];
  const { namespace } = resource.metadata;
  const { ttl, dnsNames = [] } = resource.spec;
  const foreignNames = dnsNames.flatMap((name, position) => {
    const field = `spec.dnsNames[${position}]`;
    if (!mayUseDnsName(namespace, name, dnsRules)) {
      const advice = `use <name>.${namespace}.svc, or start the issuer with --allow-dns-name`;
      return { field, message: `${name} does not belong to this namespace; ${advice}` };
    }
    const exclusion = exclusionOf(name);
    return exclusion ? { field, message: `${exclusion}; leave the name out, or use a CA that permits it` } : [];
  });
  return [...tooLong('spec.ttl', ttl, settings.maxSvidTtl, '--max-svid-ttl'), ...foreignNames];
}

function tooLong(field: string, ttl: string | undefined, maxMs: number, flag: string): Problem[] {
  if (ttl === undefined || parseDuration(ttl) <= maxMs) return [];
  return [{ field, message: `must be at most ${formatDuration(maxMs)}, the issuer's ${flag}` }];
}

// With two identities for one service account, nothing would say whose lifetime and names its certificates get.
function conflicts(
  resources: readonly Resource[],
  { trustDomain }: IssuerSettings,
  index: ResourceIndex,
  source: ResourceRow['source'],
): IndexedProblem[] {
  const replaced = new Set(resources.map(keyOf));
  const seen = new Set<string>();
  const claimed = new Map<string, Resource>();
  return resources.flatMap((resource, position) => {
    if (seen.has(keyOf(resource))) return { index: position, field: 'metadata.name', message: 'is given twice' };
    seen.add(keyOf(resource));
    if (index.get(keyOf(resource)) && index.isFromCluster(keyOf(resource)) !== (source === 'cluster')) {
      return { index: position, field: 'metadata.name', message: TAKEN[source] };
    }
    if (resource.kind !== 'WorkloadIdentity') {
      return outsideConflicts(resource, resources, index, trustDomain).map((problem) => ({
        ...problem,
        index: position,
      }));
    }
    const subject = index.subjectOf(resource);
    if (isDerived(resource)) {
      const message = `${subject} is an --admin-id or in the operator's namespace, so it needs a WorkloadIdentity of its own`;
      return index.isReserved(subject) ? { index: position, field: 'spec.namespaceSelector', message } : [];
    }
    const stored = index.explicitIdentityOf(subject);
    const other = claimed.get(subject) ?? (stored && !replaced.has(keyOf(stored)) ? stored : undefined);
    claimed.set(subject, other ?? resource);
    if (!other) return [];
    const message = `already has the WorkloadIdentity ${other.metadata.name}; change or delete that one`;
    return { index: position, field: 'spec.serviceAccountName', message };
  });
}
