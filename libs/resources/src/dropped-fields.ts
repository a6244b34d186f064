import { z } from 'zod';
import { restricts, schemaOf, type CrdSchema } from './crd-schema.js';
import { isMapping, type Path } from './document.js';
import { CLUSTER_KINDS, type ClusterKindName } from './kinds.js';
import { nearField } from './near-field.js';
import type { Problem } from './resource.js';

const LAST_APPLIED = 'kubectl.kubernetes.io/last-applied-configuration';
const TOP_FIELDS = ['apiVersion', 'kind', 'metadata', 'spec', 'status'];
const PINS = ['jwks', 'caCertificates', 'endpointSpiffeId'];
const LIFETIMES = ['spec.ttl', 'spec.tokenTtl'];
const LIKE_A_RESTRICTION = /behalf|claim|jwk|^ca|cert/i;
const MAX_PROBLEMS = 10;

export interface DroppedField extends Problem {
  /** Whether the resource may admit more callers without it. Otherwise it is only worth a warning. */
  readonly widens: boolean;
}

interface Stored {
  readonly metadata: { readonly annotations?: Readonly<Partial<Record<string, string>>> };
  readonly spec?: unknown;
}

interface Dropped {
  readonly path: Path;
  readonly isEmpty: boolean;
}

const specSchemas = new Map<ClusterKindName, CrdSchema | undefined>();

/**
 * The fields that were in the file of a `kubectl apply` and are not in the cluster. kubectl removes empty values
 * before the API server can refuse them, so only its own record of the file shows them.
 */
export function droppedFields(kind: ClusterKindName, { metadata, spec }: Stored): DroppedField[] {
  if (!specSchemas.has(kind)) specSchemas.set(kind, schemaOf(CLUSTER_KINDS[kind]).properties?.spec);
  const schema = specSchemas.get(kind);
  // Nothing that is missing from the other kinds widens access, and a Revocation that is not in force would.
  if (!schema || !restricts(schema)) return [];
  const applied = parseMapping(metadata.annotations?.[LAST_APPLIED]);
  const misplaced = Object.keys(applied).filter((name) => !TOP_FIELDS.includes(name));
  const dropped = [
    ...misplaced.map((name) => ({ path: [name], isEmpty: false })),
    ...compare(schema, applied.spec, spec, ['spec']),
  ];
  return dropped
    .filter((field) => field.isEmpty || !isMended(kind, field, spec))
    .map((field) => ({ ...field, widens: mayWiden(kind, field) }))
    .sort((a, b) => Number(b.widens) - Number(a.widens))
    .slice(0, MAX_PROBLEMS)
    .map(({ path, isEmpty, widens }) => ({
      widens,
      field: z.core.toDotPath(path.map((step) => (typeof step === 'string' ? step.slice(0, 64) : step))),
      message: isEmpty
        ? 'has no value in the file that was applied; give it one or remove it, and apply the file again'
        : 'is not a known field; correct the file that was applied, and apply it again',
    }));
}

function compare(schema: CrdSchema, applied: unknown, stored: unknown, path: Path): Dropped[] {
  const { properties = {}, additionalProperties, items } = schema;
  if (items && Array.isArray(applied)) {
    // Once something else has added or removed an item, positions no longer say which is which.
    const counterparts: unknown[] = Array.isArray(stored) && stored.length === applied.length ? stored : [];
    return applied.flatMap((item, index) => compare(items, item, counterparts[index], [...path, index]));
  }
  if (!isMapping(applied)) return [];
  const kept = new Map(Object.entries(isMapping(stored) ? stored : {}));
  return Object.entries(applied).flatMap(([name, value]) => {
    const field = Object.hasOwn(properties, name) ? properties[name] : additionalProperties;
    if (!field) return restricts(schema) ? { path: [...path, name], isEmpty: false } : [];
    if (value !== null) return compare(field, value, kept.get(name), [...path, name]);
    // A provider has at most one pin, so a template that offers several leaves the others empty.
    const isGiven = (!additionalProperties && PINS.includes(name) ? PINS : [name]).some((one) => kept.has(one));
    return field.nullable && !isGiven ? { path: [...path, name], isEmpty: true } : [];
  });
}

function mayWiden(kind: ClusterKindName, { path, isEmpty }: Dropped): boolean {
  if (kind === 'WorkloadIdentity' || LIFETIMES.includes(path.join('.'))) return false;
  if (isEmpty || kind === 'ClusterWorkloadIdentity') return true;
  const name = String(path.at(-1));
  const meant = nearField(CLUSTER_KINDS[kind].spec, path.slice(1, -1), name);
  // In a rule, any word could be a claim that slipped out of its mapping, or another word for onBehalfOf.
  const isInRule = path.some((step) => typeof step === 'number');
  return isInRule ? meant !== 'scopes' : LIKE_A_RESTRICTION.test(meant ?? name);
}

// A patch that gives the spec the field that was meant leaves kubectl's record as it was.
function isMended(kind: ClusterKindName, { path }: Dropped, spec: unknown): boolean {
  const meant = path.length === 2 ? nearField(CLUSTER_KINDS[kind].spec, [], String(path[1])) : undefined;
  return meant !== undefined && isMapping(spec) && meant in spec;
}

// Anyone who can write the resource can write the annotation, so junk in it hides nothing that they could not grant.
function parseMapping(json = '{}'): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(json);
    return isMapping(value) ? value : {};
  } catch {
    return {};
  }
}
