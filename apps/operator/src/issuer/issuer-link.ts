import type { MethodDefinition } from '@grpc/grpc-js';
import type { Logger } from '@keybound/daemon';
import {
  ClusterServiceService,
  digestOf,
  encodeFeed,
  feedFileOf,
  type MintClusterSvidRequest,
  type Trust,
} from '@keybound/protocol';
import {
  ErrorReporter,
  metricsOf,
  resolveOptions,
  startRotation,
  type Rotation,
  type Settings,
} from '@keybound/sdk/internal';
import { certificatesToPem, X509Svid, type Bundle } from '@keybound/spiffe';
import { CLOCK, keepRunning, SECOND, waitFor, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { LOG, SETTINGS, type OperatorSettings } from '../settings.js';

const RENEWAL_WAIT_MS = 5 * SECOND;

/** The operator's side of the issuer. It proves itself as any pod does, and never holds a CA key. */
@Injectable()
export class IssuerLink {
  private readonly options: Settings;
  private readonly errors = new ErrorReporter();
  private readonly contactListeners: (() => void)[] = [];
  private readonly bundleListeners: (() => void)[] = [];
  private readonly revocationListeners: (() => void)[] = [];
  private readonly feedListeners: ((isTrust: boolean) => void)[] = [];
  private rotation: Rotation | undefined;
  private trust: { readonly bundle: Bundle; readonly pem: string } | undefined;
  private lastFailure = 'no answer yet';

  constructor(
    @Inject(SETTINGS) { issuer, trustBundle, tokenFile }: OperatorSettings,
    @Inject(LOG) log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    this.options = resolveOptions({ issuer, trustBundle, tokenFile }, {});
    this.errors.subscribe((err) => {
      if (err.message !== this.lastFailure) log.warn({ err }, 'trouble with the issuer');
      this.lastFailure = err.message;
    });
  }

  /** Why the issuer would not take a call now, as far as can be known without making one. */
  get problem(): string | undefined {
    const rotator = this.rotation?.rotator;
    return rotator?.isVouchedFor && !rotator.fault ? undefined : `has no valid certificate: ${this.lastFailure}`;
  }

  /** The current roots. It stays the same object for as long as they do. */
  get bundle(): Bundle {
    return required(this.trust).bundle;
  }

  /** Those of its own certificate, as any workload has them. */
  get metrics(): string {
    return this.rotation ? metricsOf(this.rotation.rotator, this.rotation.feed.revocations) : '';
  }

  get bundlePem(): string {
    return required(this.trust).pem;
  }

  /** All that the feed has said, as a verifier can start from it. */
  get feedFile(): string {
    const { current, revocations } = required(this.rotation).feed;
    return feedFileOf(encodeFeed(required(current), revocations), this.clock.now() - revocations.ageMs);
  }

  /** Calls `listener` when {@link feedFile} may have changed, and tells it whether the roots or keys may have. */
  onFeedChange(listener: (isTrust: boolean) => void): void {
    this.feedListeners.push(listener);
  }

  /** Calls `listener` each time the issuer announces itself: after a restart, and when its keys change. */
  onContact(listener: () => void): void {
    this.contactListeners.push(listener);
  }

  onBundleChange(listener: () => void): void {
    this.bundleListeners.push(listener);
  }

  onRevocationChange(listener: () => void): void {
    this.revocationListeners.push(listener);
  }

  isBanned(spiffeId: string): boolean {
    return this.rotation?.feed.revocations.hasAny([digestOf.id(spiffeId)]) ?? false;
  }

  isRevoked(serial: string): boolean {
    return this.rotation?.feed.revocations.hasAny([digestOf.serial(serial)]) ?? false;
  }

  /** Resolves once there is a certificate, however long that takes, or when `signal` aborts. */
  async connect(signal: AbortSignal): Promise<void> {
    const done = new AbortController();
    const attempt = async () => {
      const { feed } = (this.rotation = await startRotation(this.options, {
        signal,
        clock: this.clock,
        errors: this.errors,
      }));
      feed.onChange((trust) => this.follow(trust));
      feed.revocations.onChange(() => this.revocationListeners.forEach((listener) => listener()));
      for (const list of [feed.revocations, feed.revocations.policy]) {
        list.onChange(() => this.feedListeners.forEach((listener) => listener(false)));
      }
      this.follow(required(feed.current));
      done.abort();
    };
    const until = AbortSignal.any([signal, done.signal]);
    await keepRunning(attempt, {
      clock: this.clock,
      signal: until,
      onError: this.errors.report,
      firstMs: 500,
      maxMs: 5000,
    });
  }

  async call<Request, Response>(
    method: MethodDefinition<Request, Response>,
    request: NoInfer<Request>,
  ): Promise<Response> {
    const { issuer, rotator } = required(this.rotation);
    if (!rotator.isVouchedFor) await renewalOf(rotator);
    return issuer.call(rotator.current.credential, method, request);
  }

  /** The caller must verify it: it may be under a root that has not been announced yet, or dated by a wrong clock. */
  async mint(request: MintClusterSvidRequest): Promise<X509Svid> {
    return X509Svid.parse((await this.call(ClusterServiceService.mintClusterSvid, request)).svid?.chain ?? []);
  }

  close(): void {
    this.rotation?.rotator.close();
  }

  private follow({ bundle }: Trust): void {
    const pem = certificatesToPem(bundle.roots);
    const hasChanged = pem !== this.trust?.pem;
    if (hasChanged) this.trust = { bundle, pem };
    this.lastFailure = 'no answer yet';
    for (const listener of this.feedListeners) listener(true);
    for (const listener of [...this.contactListeners, ...(hasChanged ? this.bundleListeners : [])]) listener();
  }
}

// When a root is dropped, every Secret falls due in the same instant as the operator's own certificate. Calls wait for
// that one, rather than all fail and back off.
function renewalOf(rotator: Rotation['rotator']): Promise<void> {
  return waitFor((wake) => {
    const cancels = [
      rotator.clock.after(RENEWAL_WAIT_MS, wake),
      rotator.onChange(() => {
        if (rotator.isVouchedFor || rotator.closed) wake();
      }),
    ];
    return () => cancels.forEach((cancel) => cancel());
  });
}

function required<T>(value: T | undefined): T {
  if (value === undefined) throw new Error('the operator has not reached the issuer yet');
  return value;
}
