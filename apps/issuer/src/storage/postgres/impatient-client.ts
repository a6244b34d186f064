import { lookup } from 'node:dns/promises';
import { Socket, type LookupFunction, type TcpSocketConnectOpts } from 'node:net';
import { TLSSocket } from 'node:tls';
import pg from 'pg';

const GOODBYE_MS = 1000;

/** One way to reach one server. */
export interface Route extends pg.ClientConfig {
  readonly host: string;
  readonly port: number;
  readonly connectionTimeoutMillis: number;
  readonly requiresChannelBinding: boolean;
  /** Which of the host's addresses to use, if not the first that answers. */
  readonly address?: string | undefined;
  /** Which of them to try first, for as long as the name has it. */
  readonly preferredAddress?: string | undefined;
}

/** Hangs up on a server that has gone silent. pg's own `query_timeout` would leave the connection in use. */
export class ImpatientClient extends pg.Client {
  /** Why this end hung up, which pg reports only as a connection that has ended. */
  objection: Error | undefined;
  /** The address that accepted the TCP connection, even if nothing more came of it. */
  peer: string | undefined;

  constructor(route: Route) {
    const target = targetOf(route);
    super(target ? { ...route, stream: () => socketTo(target) } : route);
    const { socket } = this;
    socket.once('connect', () => (this.peer = socket.remoteAddress));
    // Failures reach whoever is waiting for a query. Without a listener they would also end the process.
    this.on('error', () => undefined);
    this.once('connect', () => {
      this.socket.on('timeout', () => this.hangUp('it did not answer in time'));
      this.allowSilence(route.connectionTimeoutMillis);
    });
    if (route.requiresChannelBinding) this.requireChannelBinding();
  }

  /** The address of the server, if this is TCP without TLS. */
  get cleartextPeer(): string | undefined {
    return this.socket instanceof TLSSocket ? undefined : this.socket.remoteAddress;
  }

  /** Zero is for ever. */
  allowSilence(ms: number): void {
    this.socket.setTimeout(ms);
  }

  /** Ends the connection, and with it any transaction. A pool does not hand it out again. */
  drop(): void {
    this.allowSilence(GOODBYE_MS);
    void this.end();
  }

  hangUp(reason: string): void {
    this.socket.destroy((this.objection ??= new Error(reason)));
  }

  // pg binds the channel if the server offers that, and otherwise goes on without. These listeners run before its own,
  // so a server that asks for the password in another way is sent nothing.
  private requireChannelBinding(): void {
    const refuse = () => this.hangUp('channel_binding is required, and the server does not offer SCRAM-SHA-256-PLUS');
    this.connection
      .on('authenticationCleartextPassword', refuse)
      .on('authenticationMD5Password', refuse)
      .on('authenticationSASL', ({ mechanisms }: { mechanisms: string[] }) => {
        if (!(this.socket instanceof TLSSocket && mechanisms.includes('SCRAM-SHA-256-PLUS'))) refuse();
      })
      .once('readyForQuery', refuse)
      .once('authenticationSASLFinal', () => this.connection.off('readyForQuery', refuse));
  }

  private get socket(): Socket {
    return this.connection.stream as Socket;
  }
}

function targetOf({ host, port, address, preferredAddress, ...route }: Route): TcpSocketConnectOpts | undefined {
  if (address !== undefined) return { host: address, port };
  if (preferredAddress === undefined) return undefined;
  // Node's own quarter of a second would let one lost packet send the connection to a standby.
  const autoSelectFamilyAttemptTimeout = Math.ceil(route.connectionTimeoutMillis / 2);
  return { host, port, lookup: preferring(preferredAddress), autoSelectFamily: true, autoSelectFamilyAttemptTimeout };
}

/** Looks the name up for each connection, so that a name that moves is followed. */
function preferring(preferred: string): LookupFunction {
  const rank = ({ address }: { address: string }) => (address === preferred ? 0 : 1);
  return (host, options, done) => {
    lookup(host, { ...options, all: true }).then(
      (all) =>
        done(
          null,
          all.toSorted((a, b) => rank(a) - rank(b)),
        ),
      (error: unknown) => done(error as Error, []),
    );
  };
}

/** Goes to `target` whatever host it is given, so that the host's name is still what the certificate must have. */
function socketTo(target: TcpSocketConnectOpts): Socket {
  const socket = new Socket();
  const connect = socket.connect.bind(socket);
  return Object.assign(socket, { connect: () => connect(target) });
}
