import { Health, unable, formatAddress, OpsServer, type Logger } from '@keybound/daemon';
import { Inject, Injectable, type BeforeApplicationShutdown } from '@nestjs/common';
import { Registry } from 'prom-client';
import { LOG } from '../observability/audit.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { AdminSocket } from './admin-socket.js';
import { GrpcListener } from './grpc-listener.js';
import { HttpsListener } from './https-listener.js';
import { ServerIdentity } from './server-identity.js';

// Requests under way get this long to finish. Kubernetes waits 30 seconds before it kills a pod.
const GRACE_MS = 10_000;

type Addresses = Readonly<
  Record<'issuerUrl' | 'grpc' | 'https' | 'ops', string> & { loginUrl?: string; login?: string }
>;

/** Opens the issuer to callers once all else is ready, and closes it before anything else stops. */
@Injectable()
export class Listeners implements BeforeApplicationShutdown {
  addresses: Addresses | undefined;
  private phase: 'starting' | 'shutting down' | undefined = 'starting';
  private readonly ops: OpsServer;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly identity: ServerIdentity,
    private readonly https: HttpsListener,
    private readonly grpc: GrpcListener,
    private readonly adminSocket: AdminSocket,
    private readonly issuerUrl: IssuerUrl,
    @Inject(LOG) log: Logger,
    health: Health,
    registry: Registry,
  ) {
    health.add('listeners', () => unable(this.phase));
    this.ops = new OpsServer(registry, health, log);
  }

  async open(): Promise<Addresses> {
    await this.identity.start();
    const ops = formatAddress(await this.ops.listen(this.settings.opsListen));
    const https = formatAddress(await this.https.open());
    const login = await this.https.openToBrowsers();
    const grpc = formatAddress(await this.grpc.open());
    this.addresses = {
      issuerUrl: this.issuerUrl.value,
      grpc,
      https,
      ops,
      ...(login && { loginUrl: this.issuerUrl.login, login: formatAddress(login) }),
    };
    await this.adminSocket.open();
    this.phase = undefined;
    return this.addresses;
  }

  async beforeApplicationShutdown(): Promise<void> {
    this.phase = 'shutting down';
    await Promise.all([this.https.close(GRACE_MS), this.grpc.close(GRACE_MS), this.adminSocket.close(GRACE_MS)]);
    await this.ops.close();
  }
}
