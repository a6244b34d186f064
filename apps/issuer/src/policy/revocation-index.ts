import { digestOf, digestsOfSvid, digestsOfToken, type Digest } from '@keybound/protocol';
import type { ResourceOf } from '@keybound/resources';
import type { SpiffeId, X509Svid } from '@keybound/spiffe';
import { Injectable } from '@nestjs/common';
import { Refusal } from '../refusal.js';
import { ResourceIndex } from './resource-index.js';

export type Revocation = ResourceOf<'Revocation'>;

/** The Revocations that are in force, by the digests that verifiers go by too. */
@Injectable()
export class RevocationIndex {
  // Several can revoke the same thing, which then stays revoked until the last has gone.
  private readonly byDigest = new Map<Digest, Set<Revocation>>();
  // Two IDs are asked about for each token, and this spares hashing them.
  private readonly bannedNames = new Set<string | undefined>();
  private readonly listeners: ((digest: Digest) => void)[] = [];

  constructor(resources: ResourceIndex) {
    resources.follow('Revocation', (before, after) => {
      if (after) this.add(after);
      if (before && before !== after) this.drop(before);
    });
  }

  get digests(): Iterable<Digest> {
    return this.byDigest.keys();
  }

  has(digest: Digest): boolean {
    return this.byDigest.has(digest);
  }

  /** Calls `listener` with each digest that comes or goes. */
  onChange(listener: (digest: Digest) => void): void {
    this.listeners.push(listener);
  }

  /** Why the ID or the user is banned, if it is. */
  banOf(id: SpiffeId | string): string | undefined {
    if (!this.bannedNames.has(id.toString())) return undefined;
    const name = this.nameOf(() => [digestOf.id(id.toString())]);
    return name && `${id} is banned by the Revocation ${name}`;
  }

  refuseBanned(id: SpiffeId | string): void {
    const ban = this.banOf(id);
    if (ban) throw new Refusal('revoked', ban);
  }

  /** Why the certificate no longer counts, if it does not. */
  revocationOf(svid: X509Svid): string | undefined {
    const name = this.nameOf(() => digestsOfSvid(svid));
    return name && (this.banOf(svid.id) ?? `this certificate of ${svid.id} is revoked by the Revocation ${name}`);
  }

  coversToken(claims: Readonly<Record<string, unknown>>): boolean {
    return this.nameOf(() => digestsOfToken(claims)) !== undefined;
  }

  /** Takes one out of force, whether or not its resource stays. */
  drop(revocation: Revocation): void {
    const digest = digestOfRevocation(revocation);
    const same = this.byDigest.get(digest);
    if (!same?.delete(revocation) || same.size > 0) return;
    this.byDigest.delete(digest);
    this.bannedNames.delete(bannedBy(revocation));
    for (const listener of this.listeners) listener(digest);
  }

  private add(revocation: Revocation): void {
    const digest = digestOfRevocation(revocation);
    const same = this.byDigest.get(digest);
    this.byDigest.set(digest, (same ?? new Set<Revocation>()).add(revocation));
    this.bannedNames.add(bannedBy(revocation));
    if (!same) for (const listener of this.listeners) listener(digest);
  }

  // With nothing revoked, which is usual, a request costs no hashing.
  private nameOf(digests: () => readonly Digest[]): string | undefined {
    if (this.byDigest.size === 0) return undefined;
    for (const digest of digests()) for (const { metadata } of this.byDigest.get(digest) ?? []) return metadata.name;
    return undefined;
  }
}

function bannedBy({ spec }: Revocation): string | undefined {
  return spec.spiffeId ?? spec.user;
}

function digestOfRevocation(revocation: Revocation): Digest {
  const { grant, serial, jti = '' } = revocation.spec;
  const id = bannedBy(revocation);
  if (id !== undefined) return digestOf.id(id);
  if (grant !== undefined) return digestOf.grant(grant);
  return serial === undefined ? digestOf.jti(jti) : digestOf.serial(serial);
}
