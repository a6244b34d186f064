import type { SecureContextOptions } from 'node:tls';
import { Health, unable, type Logger } from '@keybound/daemon';
import { generateKeyPair } from '@keybound/pki';
import { credentialOf, serverTlsOptions, SpiffeId, X509Svid, type Credential } from '@keybound/spiffe';
import { keepRunning, renewalTime, sleepUntil, systemClock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { PeerBundles } from '../authority/peer-bundles.js';
import { LOG } from '../observability/audit.js';
import { issuerHosts } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Minter } from '../svids/minter.js';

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
    health: Health,
  ) {
    health.add('certificate', () =>
      unable(
        this.held && Date.now() >= this.held.credential.svid.notAfter
          ? "the issuer's certificate has expired"
          : undefined,
      ),
    );
  }

  async start(): Promise<void> {
    await this.renew();
    this.peerBundles.onChange(() => {
      this.notify();
      this.interrupt.abort();
    });
    void keepRunning((progressed) => this.renewWhenDue().then(progressed), {
      clock: systemClock,
      signal: this.closing.signal,
      onError: (err) => this.log.error({ err }, "cannot renew the issuer's certificate"),
      firstMs: 20,
      maxMs: 10_000,
    });
  }

  /** For a listener's secure context: the current SVID, and the current roots to check callers against. */
  get tlsOptions(): SecureContextOptions {
    if (!this.held) throw new Error('the issuer has no certificate yet');
    return serverTlsOptions(this.held.credential, this.peerBundles.current.roots);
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

  private async renewWhenDue(): Promise<void> {
    this.interrupt = new AbortController();
    await sleepUntil(systemClock, this.dueAt(), this.interrupt.signal);
    if (Date.now() >= this.dueAt() && !this.closing.signal.aborted) await this.renew();
  }

  // Following a new signer at once means that this certificate is never what keeps an old root in the bundle.
  private dueAt(): number {
    return this.held?.signerId === this.authority.ring.svidSigner.id ? this.held.renewAt : 0;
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
    const renewAt = renewalTime({ obtainedAt: Date.now(), expiresAt: svid.notAfter, serial: svid.serial });
    this.held = { credential: credentialOf(svid, privateKey), signerId, renewAt };
    this.notify();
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
