import type { X509Certificate } from 'node:crypto';
import { SpiffeError, type Bundle, type X509Svid } from '@keybound/spiffe';
import type { Issuer } from './issuer.js';

/** Why a peer that holds `bundle` refuses the certificate at `now`, if it does. */
export function refusalOf(svid: X509Svid | undefined, bundle: Bundle, now: number): SpiffeError | undefined {
  try {
    if (!svid) return new SpiffeError('no_certificate', 'there is no certificate');
    svid.verify(bundle, now);
    return undefined;
  } catch (error) {
    if (error instanceof SpiffeError) return error;
    throw error;
  }
}

/** Running workloads, as far as their roots go. They hear of a new root only from an issuer that they recognise. */
export class Workloads {
  isConnected = false;
  /** Whether the issuer has reported trouble since their last root went out of date. */
  private wereWarned = false;

  constructor(
    public bundle: Bundle,
    private readonly now: () => number,
  ) {}

  refusalOf(svid: X509Svid | undefined): SpiffeError | undefined {
    return refusalOf(svid, this.bundle, this.now());
  }

  /** @param isHelped Whether the administrator knows already that they need a new bundle. */
  follow(issuer: Issuer, isHelped: boolean): void {
    if (!this.isConnected) {
      if (isHelped || this.mayBeGivenBundleOf(issuer)) this.bundle = issuer.bundle;
      this.isConnected = this.refusalOf(issuer.certificate) === undefined;
    }
    if (this.isConnected) this.bundle = issuer.bundle;
  }

  /**
   * Only once all their roots are out of date, and then only if the issuer has said that something is wrong. It need not
   * for a successor that it made in good time, since it cannot know who heard of that (docs/authority.md).
   */
  private mayBeGivenBundleOf({ health, bundle }: Issuer): boolean {
    const holdsRootAt = (time: number) =>
      this.bundle.roots.some(({ validFrom, validTo }) => Date.parse(validFrom) <= time && time < Date.parse(validTo));
    const isStranded = !holdsRootAt(this.now());
    this.wereWarned = isStranded && (this.wereWarned || health.state !== 'healthy');
    if (!isStranded) return false;
    const isMissedSuccessor = (root: X509Certificate) =>
      !this.bundle.has(root) && holdsRootAt(Date.parse(root.validFrom));
    return this.wereWarned || bundle.roots.some(isMissedSuccessor);
  }
}
