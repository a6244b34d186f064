import { BACKDATE_MS, type SvidFiles } from '@keybound/pki';
import type { Credential } from '@keybound/spiffe';
import { formatDuration, renewalTime, SECOND, type Clock } from '@keybound/timing';
import { Deadline } from '../deadline.js';
import { IdentityError } from '../identity-error.js';

/** A certificate straight from the issuer. Its dates tell the issuer's time, and so how far this clock is from that. */
export class Minted {
  readonly credential: Credential;
  readonly lifetimeMs: number;
  private readonly notBefore: number;
  private readonly notAfter: number;
  private readonly arrivedAt: number;
  private readonly clockLeadMs: number;

  /** Throws unless the chain leads to one of the roots, whatever the time. */
  constructor(
    readonly files: SvidFiles,
    private readonly clock: Clock,
  ) {
    const { svid } = (this.credential = files.credential);
    const signedAt = svid.notBefore + BACKDATE_MS;
    ({ notBefore: this.notBefore, notAfter: this.notAfter } = svid.verify(files.bundle, svid.notAfter - 1));
    this.lifetimeMs = this.notAfter - signedAt;
    this.arrivedAt = clock.monotonic();
    // Certificates are dated in whole seconds.
    this.clockLeadMs = Math.floor(clock.now() / SECOND) * SECOND - signedAt;
  }

  get ageMs(): number {
    return this.clock.monotonic() - this.arrivedAt;
  }

  /** By this machine's clock, which is also the one that judges its peers. */
  get isValid(): boolean {
    return !this.isEarly && this.leftMs > 0;
  }

  get isEarly(): boolean {
    return this.clock.now() < this.notBefore;
  }

  /** Whether waiting will make it valid, and sooner than `other`. */
  startsBefore(other: Minted): boolean {
    return this.isEarly && this.leftMs > 0 && this.notBefore < other.notBefore;
  }

  /** Halfway through what is left of it. */
  renewal(): Deadline {
    const { serial } = this.credential.svid;
    return Deadline.in(this.clock, renewalTime({ obtainedAt: 0, expiresAt: this.leftMs, serial }));
  }

  /** Says why it is not valid. */
  skew(): IdentityError {
    const side = this.clockLeadMs < 0 ? 'behind' : 'ahead of';
    const state = this.isEarly ? 'is not valid yet' : 'has expired already';
    return new IdentityError(
      'clock_skew',
      `this machine's clock is ${formatDuration(Math.abs(this.clockLeadMs))} ${side} the issuer's, and by it the new ` +
        `certificate ${state}; keeping that certificate and waiting. Correct whichever clock is wrong`,
    );
  }

  private get leftMs(): number {
    return Math.min(this.notAfter - this.clock.now(), this.lifetimeMs - this.ageMs);
  }
}
