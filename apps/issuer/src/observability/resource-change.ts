import type { Resource } from '@keybound/resources';
import { certificatesToPem, parseCertificates } from '@keybound/spiffe';

type Fields = Readonly<Record<string, unknown>>;

/** What an audit line says of a resource that was stored. */
export interface ResourceChange {
  /** All of it, in a form that `keybound apply` takes. */
  readonly document: Omit<Resource, 'spec'> & { readonly spec: Fields };
  /** For an edit: each field of the spec that changed, with the value that it had, or null if it had none. */
  readonly previous: Fields | undefined;
}

const PRIVATE_BLOCK = /-----BEGIN [A-Z0-9 ]*PRIVATE KEY/;
// RFC 7518 section 6.
const PRIVATE_MEMBER = /"(d|p|q|dp|dq|qi|oth|k)"\s*:/;

export function describeChange(before: Resource | undefined, after: Resource): ResourceChange {
  return {
    document: { ...after, spec: withoutPrivateKeys(after.spec) },
    previous: before && withoutPrivateKeys(replacedFields(before.spec, after.spec)),
  };
}

function replacedFields(before: Fields, after: Fields): Fields {
  const changed = Object.keys({ ...before, ...after }).filter(
    (field) => JSON.stringify(before[field]) !== JSON.stringify(after[field]),
  );
  return Object.fromEntries(changed.map((field) => [field, before[field] ?? null]));
}

// `caCertificates` and `bootstrapBundle` pass over a private key that was pasted along, and so it is stored.
function withoutPrivateKeys(fields: Fields): Fields {
  return Object.fromEntries(
    Object.entries(fields).map(([field, value]) => [field, typeof value === 'string' ? publicPartOf(value) : value]),
  );
}

function publicPartOf(text: string): string {
  try {
    if (PRIVATE_BLOCK.test(text)) return certificatesToPem(parseCertificates(text, 'it'));
    if (!PRIVATE_MEMBER.test(text)) return text;
    return JSON.stringify(JSON.parse(text), (name, value: unknown) =>
      PRIVATE_MEMBER.test(`"${name}":`) ? undefined : value,
    );
  } catch {
    return '(withheld, as it may hold a private key)';
  }
}
