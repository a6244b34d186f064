import type { X509Certificate } from 'node:crypto';
import { extensionsOf, type Extension } from './certificate-fields.js';
import { contentsOf, readElements, readSequence, Tag, type DerElement } from './der.js';

/** What a CA's certificate says of the certificates below it, and of the one above. */
export interface CaFields {
  /** How many CAs may follow it. */
  readonly pathLength: number;
  /** The GeneralName of each subtree in its name constraints, RFC 5280 section 4.2.1.10. */
  readonly permitted: readonly DerElement[];
  readonly excluded: readonly DerElement[];
  readonly authorityKeyId: Buffer | undefined;
  /** By the hexadecimal of their encoded identifiers. */
  readonly extensions: ReadonlyMap<string, Extension>;
}

const BASIC_CONSTRAINTS = '551d13';
const NAME_CONSTRAINTS = '551d1e';
const AUTHORITY_KEY_ID = '551d23';
const KEY_IDENTIFIER_TAG = 0x80;
const [PERMITTED_TAG, EXCLUDED_TAG] = [0xa0, 0xa1];

// A few CAs are above thousands of SVIDs.
const remembered = new WeakMap<X509Certificate, CaFields>();

export function readCaFields(certificate: X509Certificate): CaFields {
  let fields = remembered.get(certificate);
  if (!fields) remembered.set(certificate, (fields = read(extensionsOf(certificate))));
  return fields;
}

function read(extensions: ReadonlyMap<string, Extension>): CaFields {
  const member = (id: string, wanted: number) => {
    const extension = extensions.get(id);
    return extension && readSequence(extension.value).find(({ tag }) => tag === wanted)?.contents;
  };
  const subtrees = (tag: number) =>
    readElements(member(NAME_CONSTRAINTS, tag) ?? Buffer.alloc(0)).flatMap((subtree) =>
      readElements(contentsOf(subtree, Tag.sequence)).slice(0, 1),
    );
  return {
    pathLength: member(BASIC_CONSTRAINTS, Tag.integer)?.reduce((sum, byte) => sum * 256 + byte, 0) ?? Infinity,
    permitted: subtrees(PERMITTED_TAG),
    excluded: subtrees(EXCLUDED_TAG),
    authorityKeyId: member(AUTHORITY_KEY_ID, KEY_IDENTIFIER_TAG),
    extensions,
  };
}

/** The DNS or URI subtrees among `subtrees`, in lower case. */
export function domainsOf(subtrees: readonly DerElement[], wanted: typeof Tag.dnsName | typeof Tag.uri): string[] {
  return subtrees.filter(({ tag }) => tag === wanted).map(({ contents }) => contents.toString('latin1').toLowerCase());
}
