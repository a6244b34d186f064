import { hash, type KeyObject } from 'node:crypto';
import { degraded, Health, StartError, type Logger } from '@keybound/daemon';
import { assembleChain, CaError, checkChain, tryCa, type CaChain, type DeviceKey } from '@keybound/pki';
import {
  certificatesToPem,
  type Bundle,
  readCertificateFields,
  readCertificates,
  readPrivateKey,
  SpiffeId,
} from '@keybound/spiffe';
import { CLOCK, MINUTE, SECOND, sleep, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { LOG } from '../../observability/audit.js';
import { issuerHosts } from '../../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../../settings.js';
import { Database } from '../../storage/database.js';
import { SerialQueue } from '../../storage/serial-queue.js';
import { keyTable } from '../../storage/tables.js';
import { SUPPLIED_PREFIX } from '../key-lifecycle.js';
import { anchorKeyOf } from '../key-ring.js';
import { storedChainOf } from './stored-chain.js';
import { checkFitsBundle } from './bundle-fit.js';
import { Pkcs11Key } from './pkcs11-key.js';

export interface Ca {
  /** It follows from the chain, so every replica that has the same certificates agrees on it. */
  readonly id: string;
  readonly chain: CaChain;
  /** Names the key of its root. */
  readonly anchorKey: string;
  /** The earliest end in the chain. */
  readonly expiresAt: number;
  readonly privateKey: KeyObject | DeviceKey;
}

const POLL_MS = 2 * SECOND;
// A trial has the CA sign a certificate, so one that failed is not repeated at every poll.
const RETRY_MS = MINUTE;

/** The user's own CA, if there is one. It takes the place of a generated root, and its key is never stored. */
@Injectable()
export class SuppliedCa implements OnModuleDestroy {
  current: Ca | undefined;
  /** Why the files, as they are now, are not being used. */
  problem: string | undefined;
  /** The bundles of other trust domains, which share a TLS pool with this CA's root. */
  federated: readonly Bundle[] = [];
  private failedTrial: { readonly id: string; readonly retryAt: number; readonly error: unknown } | undefined;
  private readonly closing = new AbortController();
  private onChange: () => void = () => undefined;
  private readonly reads = new SerialQueue();
  private readonly device: Pkcs11Key | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(LOG) private readonly log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly database: Database,
    health: Health,
  ) {
    if (settings.caCertFile !== undefined) health.add('ca', () => degraded(this.problem));
    const { pkcs11Module: module, pkcs11Token: token, pkcs11KeyLabel: keyLabel, pkcs11PinFile: pinFile } = settings;
    if (module && token && keyLabel) this.device = new Pkcs11Key({ module, token, keyLabel, pinFile });
  }

  /** Fails unless the CA is fit for use. From then on, files that go bad leave the last good CA in force. */
  async start(onChange: () => void): Promise<void> {
    if (this.settings.caCertFile === undefined) return;
    await this.reload();
    if (this.problem) throw new StartError(this.problem);
    this.onChange = onChange;
    void this.poll();
  }

  onModuleDestroy(): void {
    this.closing.abort();
  }

  /** It never rejects: see {@link problem}. */
  reload(): Promise<void> {
    return this.reads.run(async () => {
      const { caCertFile } = this.settings;
      if (caCertFile === undefined) return;
      try {
        await this.adopt(await this.read(caCertFile));
        this.problem = undefined;
      } catch (error) {
        const problem = `cannot use the CA in ${caCertFile}: ${error instanceof Error ? error.message : 'unknown error'}`;
        if (this.current && problem !== this.problem) this.log.warn({ problem }, 'keeping the last CA');
        this.problem = problem;
      }
    });
  }

  private async poll(): Promise<void> {
    const { signal } = this.closing;
    for (;;) {
      await sleep(this.clock, POLL_MS, signal);
      if (signal.aborted) return;
      await this.reload();
    }
  }

  private async read(caCertFile: string): Promise<Ca> {
    const { caChainFile, caKeyFile } = this.settings;
    const certificates = await readCertificates(caCertFile);
    if (caChainFile !== undefined) certificates.push(...(await readCertificates(caChainFile)));
    const fileKey = caKeyFile === undefined ? undefined : await readPrivateKey(caKeyFile);
    const privateKey = fileKey ?? this.device;
    if (!privateKey) throw new CaError('it has no key');
    const chain = assembleChain(certificates, fileKey);
    const publicPem = certificatesToPem(chain);
    const id = `${SUPPLIED_PREFIX}${hash('sha256', publicPem).slice(0, 24)}`;
    const expiresAt = Math.min(...chain.map((certificate) => readCertificateFields(certificate).notAfter));
    return { id, chain, anchorKey: anchorKeyOf({ publicPem }), expiresAt, privateKey };
  }

  private async adopt(ca: Ca): Promise<void> {
    if (ca.id === this.current?.id) return;
    const now = this.clock.now();
    checkChain(ca.chain, now);
    const own = await this.storedChains(now);
    const warnings = checkFitsBundle(ca.chain, this.settings.trustDomain, { own, federated: this.federated });
    if (this.failedTrial?.id === ca.id && this.clock.monotonic() < this.failedTrial.retryAt)
      throw this.failedTrial.error;
    const names = { id: SpiffeId.ofIssuer(this.settings.trustDomain), hosts: issuerHosts(this.settings) };
    await tryCa(ca.chain, ca.privateKey, { ...names, now }).catch((error: unknown) => {
      this.failedTrial = { id: ca.id, retryAt: this.clock.monotonic() + RETRY_MS, error };
      throw error;
    });
    for (const warning of warnings) this.log.warn({ warning }, 'some peers will refuse your CA');
    this.current = ca;
    this.onChange();
  }

  // From the store and not the key ring, which at a start is loaded only after the CA.
  private async storedChains(now: number): Promise<CaChain[]> {
    const roots = await this.database.transaction((manager) => manager.findBy(keyTable, { purpose: 'root' }));
    return roots.filter(({ expiresAt }) => now < expiresAt).map(storedChainOf);
  }
}
