import type { Trust } from '@keybound/protocol';
import type { TokenKey } from './key-set.js';
import type { OutsideIssuer } from './outside-issuers.js';
import { OutsideKeys, type OutsideKeysParts } from './outside-keys.js';
import { TokenKeys } from './token-keys.js';

/** Every key that a verifier trusts, in a set for each issuer. No key is ever looked for in another issuer's set. */
export class TrustedKeys {
  readonly own: TokenKeys;
  private ownUrl: string | undefined;
  private readonly outside = new Map<string | undefined, OutsideKeys>();

  constructor(outside: readonly OutsideIssuer[], ownAudience: string, parts: OutsideKeysParts) {
    this.own = new TokenKeys(parts.clock);
    for (const { audience = ownAudience, ...issuer } of outside) {
      this.outside.set(issuer.issuerUrl, new OutsideKeys({ ...issuer, audience }, parts));
    }
  }

  follow({ issuerUrl, tokenKeys }: Trust): void {
    this.ownUrl = issuerUrl;
    this.own.replace(tokenKeys);
  }

  /** Keybound's own URL always stands for Keybound's own keys, even if it is also listed as an outside issuer's. */
  outsideKeysOf(claimedIssuer: () => string | undefined): OutsideKeys | undefined {
    if (this.outside.size === 0) return undefined;
    const issuerUrl = claimedIssuer();
    return issuerUrl === this.ownUrl ? undefined : this.outside.get(issuerUrl);
  }

  get outsideFailures(): string[] {
    return [...this.outside.values()].flatMap(({ failure }) => failure?.message ?? []);
  }

  has(key: TokenKey): boolean {
    return (key.outside ? this.outside.get(key.outside.issuerUrl) : this.own)?.has(key) === true;
  }

  close(): void {
    for (const keys of this.outside.values()) keys.close();
  }
}
