import type { JsonWebKey } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { TLSSocket, type DetailedPeerCertificate, type SecureContextOptions } from 'node:tls';
import { Metadata, type MethodDefinition, type Server, type StatusObject } from '@grpc/grpc-js';
import { createLogger, Health, type HealthReport } from '@keybound/daemon';
import { REASON_TRAILER, RevocationList, TrustServiceService, WatchTrustResponse } from '@keybound/protocol';
import { Bundle, parseCertificates, parseDerCertificate, X509Svid } from '@keybound/spiffe';
import type { Clock } from '@keybound/timing';
import { Registry } from 'prom-client';
import { IssuerModule } from '../../../apps/issuer/dist/issuer.module.js';
import { AdminSocket } from '../../../apps/issuer/dist/listeners/admin-socket.js';
import { GrpcListener } from '../../../apps/issuer/dist/listeners/grpc-listener.js';
import { HttpsListener } from '../../../apps/issuer/dist/listeners/https-listener.js';
import { Listeners } from '../../../apps/issuer/dist/listeners/listeners.js';
import { ServerIdentity } from '../../../apps/issuer/dist/listeners/server-identity.js';
import type { IssuerSettings } from '../../../apps/issuer/dist/settings.js';
import { SettledTime } from '../../../apps/issuer/dist/storage/settled-time.js';
import { GrpcRouter } from '../../../apps/issuer/dist/transport/grpc-router.js';
import { Container } from './container.js';

export type Answer<T> = { readonly value: T } | { readonly reason: string; readonly message: string };

/** Who calls: the holder of an SVID, a stranger on the network, or the administrator at the socket. */
export type Peer = X509Svid | 'anonymous' | 'admin';

type Handler = (call: object, respond?: (error: StatusObject | null, value: unknown) => void) => void;

interface Machine {
  readonly settings: IssuerSettings;
  readonly clock: Clock;
  readonly onLog: (line: string) => void;
  /** After that, nothing that it says is heard. */
  readonly hasCrashed: () => boolean;
}

const LISTENERS = [Listeners, HttpsListener, GrpcListener, AdminSocket];
const sockets = new WeakMap<X509Svid, TLSSocket>();

/** One run of the real issuer, from its gRPC handlers down. Only its listeners, and so TLS, are left out. */
export class Issuer {
  /** What a verifier that is connected has been sent. */
  readonly revocations = new RevocationList();
  bundle: Bundle;
  tokenKeyIds: unknown[] = [];
  private identity: { readonly options?: SecureContextOptions; svid?: X509Svid } = {};
  private container: Container | undefined;
  private readonly handlers = new Map<string, Handler>();

  constructor(private readonly machine: Machine) {
    this.bundle = new Bundle(machine.settings.trustDomain, []);
  }

  async start(): Promise<void> {
    const { settings, clock, onLog } = this.machine;
    const module = await IssuerModule.with(settings, createLogger('issuer', 'info', { write: onLog }), clock);
    this.container = new Container(module, [
      [Registry, new Registry()],
      ...LISTENERS.map((type) => [type, {}] as const),
    ]);
    await this.container.start();
    const identity = this.parts.get(ServerIdentity);
    await identity.start();
    identity.follow(() => (this.identity = { options: identity.tlsOptions }));
    for (const origin of ['local', 'network'] as const) {
      const register = (path: string, handler: Handler) => this.handlers.set(origin + path, handler);
      this.parts.get(GrpcRouter).addTo({ register } as unknown as Server, origin);
    }
    this.watch();
  }

  async stop(): Promise<void> {
    await this.container?.stop();
  }

  /** What one of its timers does every few seconds. Without it, the issuer takes a long stride for a freeze. */
  lookAtClock(): void {
    this.parts.get(SettledTime).read();
  }

  get health(): HealthReport {
    return this.parts.get(Health).report();
  }

  /** What it would present in a handshake. */
  get certificate(): X509Svid | undefined {
    const { cert } = this.identity.options ?? {};
    if (typeof cert !== 'string') return undefined;
    return (this.identity.svid ??= X509Svid.parse(parseCertificates(cert, "the issuer's certificate")));
  }

  call<Request, Response>(
    method: MethodDefinition<Request, Response>,
    request: Request,
    peer: Peer,
  ): Promise<Answer<Response>> {
    return new Promise((resolve) => {
      this.handlerOf(method, peer)(callOf(method, request, peer), (error, value) => {
        if (this.machine.hasCrashed()) resolve({ reason: 'crashed', message: 'no answer' });
        else if (error) resolve({ reason: String(error.metadata.get(REASON_TRAILER)[0]), message: error.details });
        else resolve({ value: value as Response });
      });
    });
  }

  private get parts(): Container {
    if (!this.container) throw new Error('the issuer has not been started');
    return this.container;
  }

  private handlerOf({ path }: { readonly path: string }, peer: Peer): Handler {
    const handler = this.handlers.get((peer === 'admin' ? 'local' : 'network') + path);
    if (!handler) throw new Error(`the issuer does not serve ${path}`);
    return handler;
  }

  private watch(): void {
    const { watchTrust } = TrustServiceService;
    const write = (bytes: Buffer) => this.machine.hasCrashed() || this.hear(WatchTrustResponse.decode(bytes));
    const call = Object.assign(new EventEmitter(), callOf(watchTrust, {}, 'anonymous'), {
      write,
      end: () => undefined,
    });
    this.handlerOf(watchTrust, 'anonymous')(call);
  }

  private hear(message: WatchTrustResponse): void {
    this.revocations.accept(message);
    if (!message.trust?.bundle) return;
    this.bundle = new Bundle(this.bundle.trustDomain, message.trust.bundle.roots.map(parseDerCertificate));
    this.tokenKeyIds = (JSON.parse(message.trust.tokenJwks) as { keys: JsonWebKey[] }).keys.map(({ kid }) => kid);
  }
}

function callOf({ path }: { readonly path: string }, request: unknown, peer: Peer): object {
  const socket = typeof peer === 'string' ? socketOf(undefined) : (sockets.get(peer) ?? socketOf(peer));
  return { request, metadata: new Metadata(), getPath: () => path, stream: { session: { socket } } };
}

/** A connection whose handshake has gone well. The issuer checks the chain and its dates again for each request. */
function socketOf(svid: X509Svid | undefined): TLSSocket {
  type Link = Pick<DetailedPeerCertificate, 'raw'> | undefined;
  const chain = svid?.chain.reduceRight<Link>((issuerCertificate, { raw }) => ({ raw, issuerCertificate }), undefined);
  const socket = Object.create(TLSSocket.prototype, {
    remoteAddress: { value: '127.0.0.1' },
    authorized: { value: svid !== undefined },
    isSessionReused: { value: () => false },
    getPeerCertificate: { value: () => chain ?? {} },
  }) as TLSSocket;
  if (svid) sockets.set(svid, socket);
  return socket;
}
