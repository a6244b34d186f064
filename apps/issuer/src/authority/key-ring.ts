import { createPublicKey, hash, X509Certificate, type JsonWebKey, type KeyObject } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { LeafSigner } from '@keybound/pki';
import { Bundle, type JwtKey, type TrustDomain } from '@keybound/spiffe';
import type { KeyRow } from '../storage/tables.js';
import { inPlay } from './key-dates.js';
import { find, publishedUntil, type KeyState, type Lifetimes, type Purpose } from './key-lifecycle.js';
import type { KeyVault } from './key-vault.js';
import { storedChainOf } from './supplied/stored-chain.js';

interface JwtSigner {
  readonly kid: string;
  readonly privateKey: KeyObject;
  /** Nothing that it signs may last longer. */
  readonly expiresAt: number;
}

/** The stored keys at one moment, ready for use. Immutable. It does not hold a root's private key. */
export class KeyRing {
  readonly bundle: Bundle;
  /** The public half of every token key: prepared ones so that verifiers learn them early, retiring ones until unused. */
  readonly tokenKeys: readonly JsonWebKey[];
  readonly tokenSigner: JwtSigner;
  readonly jwtSvidSigner: JwtSigner;
  readonly svidSigner: { readonly id: string; readonly signer: LeafSigner; readonly chain: readonly Buffer[] };
  readonly nonceSecret: KeyVault['nonceSecret'];

  constructor(
    trustDomain: TrustDomain,
    readonly keys: readonly (KeyRow & KeyState)[],
    sequence: number,
    vault: KeyVault,
    lifetimes: Lifetimes,
    now: number,
  ) {
    const anchors = anchorsOf(keys);
    // Two of the user's CAs can be under one root.
    const roots = new Map(anchors.map((anchor) => [anchor.fingerprint256, anchor]));
    const jwksOf = (wanted: Purpose) => keys.filter(({ purpose }) => purpose === wanted).map(jwkOf);
    this.bundle = new Bundle(trustDomain, [...roots.values()], sequence, jwksOf('jwt-svid'));
    this.tokenKeys = jwksOf('token').map((key) => ({ ...key, use: 'sig', alg: 'ES256' }));

    const signerOf = (key: KeyRow & KeyState): JwtSigner => {
      return {
        kid: key.id,
        privateKey: vault.unseal(key),
        expiresAt: publishedUntil(key, inPlay(keys, now), lifetimes, now),
      };
    };
    this.tokenSigner = signerOf(this.active('token'));
    this.jwtSvidSigner = signerOf(this.active('jwt-svid'));

    const intermediate = this.active('intermediate');
    const certificate = new X509Certificate(intermediate.publicPem);
    const above = keys.filter(({ id }) => id === intermediate.parentId).flatMap(storedChainOf);
    const signer = new LeafSigner(vault.unseal(intermediate), [certificate, ...above]);
    const chain = [certificate, ...above.slice(0, -1)].map(({ raw }) => raw);
    this.svidSigner = { id: intermediate.id, signer, chain };
    this.nonceSecret = vault.nonceSecret;
  }

  /** Each intermediate whose leaves may still be in use, followed by the CAs above it. */
  intermediateChains(): [X509Certificate, ...X509Certificate[]][] {
    return this.keys
      .filter(({ purpose }) => purpose === 'intermediate')
      .map(({ publicPem, parentId }) => {
        const above = this.keys.filter(({ id }) => id === parentId).flatMap(storedChainOf);
        return [new X509Certificate(publicPem), ...above.slice(0, -1)];
      });
  }

  equals(other: KeyRing): boolean {
    return this.bundle.sequence === other.bundle.sequence && isDeepStrictEqual(this.keys, other.keys);
  }

  private active(purpose: Purpose): KeyRow & KeyState {
    const key = find(this.keys, purpose, 'active');
    if (!key) throw new Error(`there is no active ${purpose} key`);
    return key;
  }
}

// An expired root stays until settled time has passed it, unless a peer could mistake it for a later one of that name.
// Such a namesake is taken in only once the first has expired, so no clock is asked here.
function anchorsOf(keys: readonly KeyRow[]): X509Certificate[] {
  const roots = keys.filter(({ purpose }) => purpose === 'root').map((key) => ({ ...key, anchor: anchorOf(key) }));
  const isEclipsed = ({ id, anchor, expiresAt }: (typeof roots)[number]) =>
    roots.some(
      (other) =>
        other.id !== id &&
        other.since >= expiresAt &&
        other.state !== 'suspended' &&
        other.anchor.subject === anchor.subject,
    );
  return roots.filter((root) => root.state === 'active' || !isEclipsed(root)).map(({ anchor }) => anchor);
}

/** What a root adds to the bundle: its own certificate or, if the user supplied an intermediate, the top of its chain. */
export function anchorOf(root: Pick<KeyRow, 'publicPem'>): X509Certificate {
  return storedChainOf(root).reduce((_, above) => above);
}

/** Names the key at the top of a chain. It is the same for every CA under that root, and if the root is reissued. */
export function anchorKeyOf(root: Pick<KeyRow, 'publicPem'>): string {
  return hash('sha256', anchorOf(root).publicKey.export({ format: 'der', type: 'spki' }));
}

function jwkOf({ id, publicPem }: KeyRow): JwtKey {
  return { ...createPublicKey(publicPem).export({ format: 'jwk' }), kid: id };
}
