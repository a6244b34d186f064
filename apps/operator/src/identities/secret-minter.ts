import { degraded, Health } from '@keybound/daemon';
import { keyOfObject, type ObjectName } from '@keybound/kubernetes';
import type { SvidTerms } from '@keybound/protocol';
import { certificatesToPem, credentialOf, SpiffeError, type Credential, type X509Svid } from '@keybound/spiffe';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { IssuerLink } from '../issuer/issuer-link.js';
import type { Finding } from '../policy/reporter.js';
import { KeyMaker, type KeyType } from './key-maker.js';
import { reasonToIssue, type Standing } from './secret-step.js';
import { isTrusted, viewSvid, type CertificateView } from './secret-view.js';

export interface Order {
  readonly name: ObjectName;
  readonly serviceAccount: string;
  readonly terms: SvidTerms;
  readonly keyType: KeyType;
}

interface Minted {
  readonly credential: Credential;
  readonly certificate: CertificateView;
  readonly ttlSeconds: number;
  readonly restsUntil: number;
}

interface Skew {
  readonly finding: Finding;
  /** A clock that is a little ahead spoils only short lifetimes, which must not hold up the others. */
  readonly upToTtlSeconds: number;
  triedAt: number;
}

/** While the clocks disagree, one certificate is asked for this often, however many Secrets need one. */
export const SKEW_RETRY_MS = 5 * SECOND;
const SKEW_REPORTED_MS = 3 * SKEW_RETRY_MS;

/** Obtains the certificates of Secrets, and no more of them than can be used. */
@Injectable()
export class SecretMinter {
  readonly keys = new KeyMaker();
  /** A write that failed is repeated with the same key and certificate. */
  private readonly unwritten = new Map<string, Minted>();
  private readonly resting = new Map<string, { readonly serial: string; readonly until: number }>();
  private skew: Skew | undefined;

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly issuer: IssuerLink,
    health: Health,
  ) {
    health.add('clock', () =>
      degraded(this.skew && this.sinceTried(this.skew) < SKEW_REPORTED_MS ? this.skew.finding.message : undefined),
    );
  }

  /** A credential that is valid by this clock, or else why the issuer's would not be; `undefined` until it has a key. */
  async obtain(order: Order, replacesSerial: string | undefined): Promise<Credential | Finding | undefined> {
    const { name, serviceAccount, terms, keyType } = order;
    const kept = this.unwritten.get(keyOfObject(name));
    if (kept && this.isFit(kept, order)) return kept.credential;
    const pair = await this.keys.keyFor(name, keyType);
    if (!pair) return undefined;
    const skew = this.skew && terms.ttlSeconds <= this.skew.upToTtlSeconds ? this.skew : undefined;
    if (skew && this.sinceTried(skew) < SKEW_RETRY_MS) return skew.finding;
    if (skew) skew.triedAt = this.clock.monotonic();

    const { publicKey, privateKey } = pair;
    const key = { $case: 'publicKey', value: publicKey.export({ format: 'der', type: 'spki' }) } as const;
    const { namespace = '' } = name;
    const svid = await this.issuer.mint({ namespace, serviceAccount, key, maxExpirationSeconds: 0, replacesSerial });
    const found = this.skewOf(svid, terms);
    if (found ?? skew) this.skew = found;
    return found?.finding ?? this.keep(order, credentialOf(svid, privateKey));
  }

  standingOf(certificate: CertificateView | undefined): Standing {
    if (certificate && this.issuer.isRevoked(certificate.serial)) return 'revoked';
    return certificate && isTrusted(certificate, this.issuer.bundle) ? 'good' : 'untrusted';
  }

  restMsOf(key: string, certificate: CertificateView | undefined): number {
    const rest = this.resting.get(key);
    return rest && rest.serial === certificate?.serial ? rest.until - this.clock.monotonic() : 0;
  }

  /** Lets go of the private key, once the Secret has it or needs none. */
  release(key: string): void {
    this.unwritten.delete(key);
    this.keys.forget(key);
  }

  forget(key: string): void {
    this.release(key);
    this.resting.delete(key);
  }

  forgetAll(): void {
    for (const map of [this.unwritten, this.resting]) map.clear();
    this.keys.forgetAll();
  }

  private keep({ name, terms: { ttlSeconds } }: Order, credential: Credential): Credential {
    const { svid } = credential;
    const certificate = viewSvid(svid, certificatesToPem(svid.chain));
    // By a clock that is ahead of the issuer's, every new certificate is due at once, and would be renewed in a loop.
    const restsUntil = this.clock.monotonic() + (svid.notAfter - this.clock.now()) / 4;
    this.resting.set(keyOfObject(name), { serial: svid.serial, until: restsUntil });
    this.unwritten.set(keyOfObject(name), { credential, certificate, ttlSeconds, restsUntil });
    // If this certificate is revoked before it is written, the next must not have its key.
    this.keys.forget(keyOfObject(name));
    return credential;
  }

  private isFit(minted: Minted, { terms, keyType }: Order): boolean {
    const [standing, restMs] = [this.standingOf(minted.certificate), minted.restsUntil - this.clock.monotonic()];
    return reasonToIssue({ secret: minted, terms, keyType, standing, restMs }, this.clock.now()) === undefined;
  }

  /** It throws if the certificate is under a root that has not been announced, which no peer would accept either. */
  private skewOf(svid: X509Svid, { ttlSeconds }: SvidTerms): Skew | undefined {
    try {
      svid.verify(this.issuer.bundle, this.clock.now());
      return undefined;
    } catch (error) {
      if (!(error instanceof SpiffeError) || !['expired', 'not_yet_valid'].includes(error.code)) throw error;
      const isExpired = error.code === 'expired';
      const effect = isExpired ? 'have already expired' : 'are not yet valid';
      const message = `The issuer's new certificates ${effect} by the operator's clock, so none is written. Check both clocks`;
      const upToTtlSeconds = isExpired ? ttlSeconds : Infinity;
      return { finding: { reason: 'ClockSkew', message }, upToTtlSeconds, triedAt: this.clock.monotonic() };
    }
  }

  private sinceTried({ triedAt }: Skew): number {
    return this.clock.monotonic() - triedAt;
  }
}
