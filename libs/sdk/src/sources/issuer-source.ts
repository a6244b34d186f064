import { createCsr, generateKeyPair } from '@keybound/pki';
import { digestOf, IssuerError, SvidServiceService, type Proof, type RevocationList } from '@keybound/protocol';
import { Bundle, credentialOf, parseDerCertificate, X509Svid, type Credential } from '@keybound/spiffe';
import { SECOND, waitFor, type Clock } from '@keybound/timing';
import type { Deadline } from '../deadline.js';
import type { IssuerClient } from '../issuer-client.js';
import type { CredentialSource } from './credential-source.js';
import { Minted } from './minted.js';

/** How a workload shows the issuer who it is. */
export interface Prover {
  /** @param canRenew Whether an SVID will be presented too. Without a proof, that SVID must suffice. */
  prove(canRenew: boolean): Promise<Proof | undefined>;
  /** The issuer has minted an SVID on the strength of `proof`. */
  accepted?(proof: Proof): void;
}

interface IssuerSourceOptions {
  /** For a prover that relies on the current SVID, which proves nothing once it is revoked. */
  readonly revocations?: RevocationList;
  /** Given a certificate that has to wait while it is the workload's only proof. It must not reject. */
  readonly onWaiting?: ((credential: Credential) => Promise<void>) | undefined;
}

// What the issuer answers to a certificate that is out of date, or that it has no root or record for, as after a restore.
const UNKNOWN_CERTIFICATE = ['not_renewable', 'unauthenticated'];
/** How often to ask again while the clocks disagree: the wrong one may be the issuer's, and be put right. */
const SKEW_RETRY_MS = 15 * SECOND;

/**
 * Has the issuer mint each SVID, for a new key that never leaves this process. This machine's clock decides when a
 * certificate comes into use, but never that one is worthless as proof: the issuer decides that.
 */
export class IssuerSource implements CredentialSource {
  private inUse: { readonly minted: Minted; readonly renewal: Deadline } | undefined;
  /** Not valid by this clock: the newest first, and then one that will be valid sooner. */
  private waiting: Minted[] = [];
  /** The one before the current, which still renews if the current was dated by a wrong clock. */
  private previous: Credential | undefined;
  private readonly refused = new WeakSet<Credential>();
  private wake: (() => void) | undefined;

  constructor(
    private readonly issuer: Pick<IssuerClient, 'call'>,
    private readonly prover: Prover,
    private readonly clock: Clock,
    private readonly options: IssuerSourceOptions = {},
  ) {}

  async next(current: Credential | undefined, signal: AbortSignal): Promise<Credential> {
    await this.untilDue(signal);
    const minted = this.waiting.find(({ isValid }) => isValid) ?? (await this.newest(current, signal));
    if (!minted.isValid) throw minted.skew();
    this.waiting = [];
    this.previous = current;
    this.inUse = { minted, renewal: minted.renewal() };
    return minted.credential;
  }

  hasten(): void {
    this.inUse = undefined;
    this.wake?.();
  }

  // Once due, a renewal stays due, wherever the clock goes next.
  private async untilDue(signal: AbortSignal): Promise<void> {
    const { inUse } = this;
    if (inUse && !inUse.renewal.hasPassed) {
      await waitFor((wake) => inUse.renewal.onPass((this.wake = wake), () => inUse.minted.isEarly), signal);
    }
    this.inUse = undefined;
  }

  private async newest(current: Credential | undefined, signal: AbortSignal): Promise<Minted> {
    const [last] = this.waiting;
    if (last && last.ageMs < Math.min(last.lifetimeMs / 4, SKEW_RETRY_MS)) return last;
    const held = [current, last?.credential, this.previous].filter((each) => each !== undefined);
    const { files, presented } = await this.mint(held, signal);
    const minted = new Minted(files, this.clock);
    this.waiting = [minted, ...this.waiting.filter((earlier) => earlier.startsBefore(minted)).slice(-1)];
    if (!minted.isValid && (!presented || presented === last?.credential))
      await this.options.onWaiting?.(files.credential);
    return minted;
  }

  /** Tries each certificate in turn, and only then a proof alone, which may use up a join token. */
  private async mint(held: readonly Credential[], signal: AbortSignal) {
    let refusal: IssuerError | undefined;
    for (const presented of held.filter((credential) => this.mayRenew(credential))) {
      const proof = await this.prover.prove(true);
      try {
        return { files: await this.request(presented, proof, signal), presented };
      } catch (error) {
        if (proof || !(error instanceof IssuerError && UNKNOWN_CERTIFICATE.includes(error.code))) throw error;
        if (this.hasExpired(presented)) this.refused.add(presented);
        else refusal ??= error;
      }
    }
    // Without a new join token, the issuer's refusal says more than that the old one is spent.
    const proof = await this.prover.prove(false).catch((error: unknown) => {
      throw refusal ?? error;
    });
    return { files: await this.request(undefined, proof, signal), presented: undefined };
  }

  private async request(presented: Credential | undefined, proof: Proof | undefined, signal: AbortSignal) {
    const { privateKey } = await generateKeyPair();
    const order = { csr: await createCsr(privateKey), spiffeId: '', ttlSeconds: 0 };
    signal.throwIfAborted();
    const response = await this.issuer.call(presented, SvidServiceService.mintSvid, { proof, order });
    if (proof) this.prover.accepted?.(proof);
    const svid = X509Svid.parse(response.svid?.chain ?? []);
    const roots = response.roots.map((der) => parseDerCertificate(der));
    return { credential: credentialOf(svid, privateKey), bundle: new Bundle(svid.id.trustDomain, roots) };
  }

  // One that both clocks call expired is left alone, but only for as long as this clock says so.
  private mayRenew(credential: Credential): boolean {
    if (this.refused.has(credential) && this.hasExpired(credential)) return false;
    return !this.options.revocations?.hasAny([digestOf.serial(credential.svid.serial)]);
  }

  private hasExpired({ svid }: Credential): boolean {
    return this.clock.now() >= svid.notAfter;
  }
}
