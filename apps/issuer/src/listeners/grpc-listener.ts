import { createServer } from 'node:tls';
import { Server, ServerCredentials, type ConnectionInjector } from '@grpc/grpc-js';
import { Health, drainGrpc, listen, type Address } from '@keybound/daemon';
import { MINUTE, SECOND } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { HealthImplementation } from 'grpc-health-check';
import { Audit } from '../observability/audit.js';
import { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import { anonymous } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { limitConnections } from '../transport/connection-limit.js';
import { Gate } from '../transport/gate.js';
import { GrpcAdmission } from '../transport/grpc-admission.js';
import { GrpcRouter } from '../transport/grpc-router.js';
import { addTurnstile } from '../transport/turnstile.js';
import { addReflection } from './grpc-reflection.js';
import { ServerIdentity } from './server-identity.js';
import { OPTIONAL_CLIENT_CERTIFICATE } from './tls-listener.js';

// grpc-js buffers and decodes a whole request before anyone can judge it, so the less is known of a connection, the
// less it may send. A stranger needs room for a token and a CSR; a workload for a batch; an administrator for an apply.
const TIERS = {
  stranger: { messageBytes: 64 * 1024, streams: 32 },
  workload: { messageBytes: 512 * 1024, streams: 128 },
  privileged: { messageBytes: Infinity, streams: 128 },
};

/** Ends TLS itself and hands grpc-js the connections, so that gRPC has the same certificate and limits as HTTPS. */
@Injectable()
export class GrpcListener {
  private readonly tls = createServer({ ...OPTIONAL_CLIENT_CERTIFICATE, ALPNProtocols: ['h2'] });
  private readonly healthService = new HealthImplementation();
  private readonly servers: Server[] = [];
  private serving: boolean | undefined;
  private healthPoll: NodeJS.Timeout | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly identity: ServerIdentity,
    private readonly gate: Gate,
    private readonly policy: Policy,
    private readonly admission: GrpcAdmission,
    private readonly router: GrpcRouter,
    private readonly health: Health,
    private readonly audit: Audit,
  ) {}

  async open(): Promise<Address> {
    const stranger = this.serve(TIERS.stranger);
    const workload = this.serve(TIERS.workload);
    const privileged = this.serve(TIERS.privileged);
    addTurnstile(this.tls, (address) => this.reportShed(address));
    this.tls.on('secureConnection', (socket) => {
      const caller = this.gate.identify(socket.on('error', () => undefined));
      const isPrivileged =
        this.policy.isAdmin(caller) || (caller.kind === 'svid' && this.policy.isOperator(caller.svid.id));
      (isPrivileged ? privileged : caller.kind === 'svid' ? workload : stranger).injectConnection(socket);
    });
    // A TLS server, unlike an HTTPS one, leaves a connection open after its handshake has timed out.
    this.tls.on('tlsClientError', (_, socket) => socket.destroy());
    this.identity.follow(() => this.tls.setSecureContext(this.identity.tlsOptions));
    limitConnections(this.tls, this.settings);
    this.reportHealth(true);
    this.healthPoll = setInterval(() => this.reportHealth(this.health.report().state !== 'unable'), SECOND).unref();
    return listen(this.tls, this.settings.grpcListen, '--grpc-listen');
  }

  async close(graceMs: number): Promise<void> {
    clearInterval(this.healthPoll);
    this.reportHealth(false);
    this.tls.removeAllListeners('secureConnection').on('secureConnection', (socket) => socket.destroy());
    await drainGrpc(this.servers, this.tls, graceMs);
  }

  private serve({ messageBytes, streams }: (typeof TIERS)['stranger']): ConnectionInjector {
    const server = new Server({
      interceptors: [this.admission.interceptor],
      'grpc.enable_channelz': 0,
      'grpc.max_receive_message_length': Math.min(messageBytes, this.settings.maxMessageBytes),
      'grpc.max_concurrent_streams': streams,
      'grpc.max_connection_idle_ms': 5 * MINUTE,
      'grpc.keepalive_time_ms': 2 * MINUTE,
    });
    this.router.addTo(server, 'network');
    this.healthService.addToServer(server);
    addReflection(server);
    this.servers.push(server);
    return server.createConnectionInjector(ServerCredentials.createInsecure());
  }

  private reportShed(address: string | undefined): void {
    const refusal = new Refusal('too_many_connections', 'too many new connections are waiting');
    this.audit.refused('connect', anonymous(address, 'its certificate was not read'), refusal);
  }

  private reportHealth(serving: boolean): void {
    if (serving !== this.serving) this.healthService.setStatus('', serving ? 'SERVING' : 'NOT_SERVING');
    this.serving = serving;
  }
}
