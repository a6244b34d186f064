import type { SecureContextOptions } from 'node:tls';
import { Health, unable, type Logger } from '@keybound/daemon';
import { generateKeyPair } from '@keybound/pki';
import { credentialOf, serverTlsOptions, SpiffeError, SpiffeId, X509Svid, type Credential } from '@keybound/spiffe';
import { CLOCK, keepRunning, renewalTime, SECOND, sleep, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { PeerBundles } from '../authority/peer-bundles.js';
import { LOG } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import { issuerHosts } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Minter } from '../svids/minter.js';

// The wall clock can leap at any time, and leave the certificate expired or not yet valid.
const LOOK_EVERY_MS = 2 * SECOND;

interface Held {
  readonly credential: Credential;
  readonly signerId: string;
  readonly renewAt: number;
}

/** The issuer's own SVID. It lives in memory and is minted at each start, so the issuer never wakes to an expired one. */
@Injectable()
export class ServerIdentity implements OnModuleDestroy {
  private held: Held | undefined;
  private interrupt = new AbortController();
  private readonly closing = new AbortController();
  private readonly listeners = new Set<() => void>();

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(LOG) private readonly log: Logger,
    private readonly authority: Authority,
    private readonly peerBundles: PeerBundles,
    private readonly minter: Minter,
    @Inject(CLOCK) private readonly clock: Clock,
    health: Health,
  ) {
    health.add('certificate', () => unable(this.problem()));
  }

  /** If no certificate can be had yet, the issuer starts without one, so that its probes and its status can say why. */
  async start(): Promise<void> {
    await this.renew().catch((error: unknown) => {
      if (!(error instanceof Refusal)) throw error;
    });
    this.peerBundles.onChange(() => {
      this.notify();
      this.interrupt.abort();
    });
    void keepRunning((progressed) => this.keepRenewing(progressed), {
      clock: this.clock,
      signal: this.closing.signal,
      onError: (err) => this.log.error({ err }, "cannot renew the issuer's certificate"),
      firstMs: 20,
      maxMs: 10_000,
    });
  }

  /** For a listener's secure context: the current SVID, and the current roots to check callers against. */
  get tlsOptions(): SecureContextOptions {
    return this.held ? serverTlsOptions(this.held.credential, this.peerBundles.current.roots) : {};
  }

  /** Calls `listener` now, and whenever {@link tlsOptions} change. */
  follow(listener: () => void): void {
    this.listeners.add(listener);
    listener();
  }

  onModuleDestroy(): void {
    this.closing.abort();
    this.interrupt.abort();
  }

  private async keepRenewing(progressed: () => void): Promise<void> {
    while (!this.closing.signal.aborted) {
      const { signal } = (this.interrupt = new AbortController());
      const waitMs = this.dueAt() - this.clock.now();
      if (waitMs <= 0) await this.renew().then(progressed);
      else await sleep(this.clock, Math.min(waitMs, LOOK_EVERY_MS), signal);
    }
  }

  // Following a new signer at once means that this certificate is never what keeps an old root in the bundle.
  private dueAt(): number {
    return this.held?.signerId === this.authority.ring.svidSigner.id && !this.problem() ? this.held.renewAt : 0;
  }

  /** Why a peer with the current bundle and the same clock would refuse the certificate. */
  private problem(): string | undefined {
    if (!this.held) return 'the issuer has no certificate yet';
    try {
      this.held.credential.svid.verify(this.authority.ring.bundle, this.clock.now());
      return undefined;
    } catch (error) {
      if (!(error instanceof SpiffeError)) throw error;
      return `the issuer's certificate does not verify: ${error.message}`;
    }
  }

  private async renew(): Promise<void> {
    const { publicKey, privateKey } = await generateKeyPair();
    const key = { spki: publicKey.export({ format: 'der', type: 'spki' }) };
    const signerId = this.authority.ring.svidSigner.id;
    const { chain } = await this.minter.mint(
      { id: SpiffeId.ofIssuer(this.settings.trustDomain), by: 'issuer' },
      { key, hosts: issuerHosts(this.settings), ttlMs: this.ttlMs },
    );
    const svid = X509Svid.parse(chain);
    const renewAt = renewalTime({ obtainedAt: this.clock.now(), expiresAt: svid.notAfter, serial: svid.serial });
    this.held = { credential: credentialOf(svid, privateKey), signerId, renewAt };
    this.notify();
    // Or the next would be minted at once, and the next.
    const problem = this.problem();
    if (problem) throw new Refusal('unavailable', problem);
  }

  // It cannot be renewed while the database is down, and must last for as long as tokens are to flow.
  private get ttlMs(): number {
    const { svidTtl, databaseUrl, databaseGrace } = this.settings;
    return databaseUrl ? Math.max(svidTtl, 3 * databaseGrace) : svidTtl;
  }

  private notify(): void {
    for (const listener of this.listeners) listener();
  }
}
