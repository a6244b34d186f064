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

  constructor(
    public bundle: Bundle,
    private readonly now: () => number,
  ) {}

  refusalOf(svid: X509Svid | undefined): SpiffeError | undefined {
    return refusalOf(svid, this.bundle, this.now());
  }

  /**
   * @param isHelped Whether the administrator knows that they need a new bundle. Otherwise they get one only if the
   * issuer says that something is wrong, and all their roots are out of date.
   */
  follow(issuer: Issuer, isHelped: boolean): void {
    if (!this.isConnected) {
      if (isHelped || (this.isOutOfDate && issuer.health.state !== 'healthy')) this.bundle = issuer.bundle;
      this.isConnected = this.refusalOf(issuer.certificate) === undefined;
    }
    if (this.isConnected) this.bundle = issuer.bundle;
  }

  private get isOutOfDate(): boolean {
    const now = this.now();
    return this.bundle.roots.every(
      ({ validFrom, validTo }) => now < Date.parse(validFrom) || now >= Date.parse(validTo),
    );
  }
}
