import { serverIdentityCheck } from '@keybound/spiffe';
import { buildConnector, Pool as OriginPool, type Dispatcher } from 'undici';
import type { Revocations } from '../revocations.js';
import type { Rotator } from '../rotator.js';
import type { TokenRequest } from '../tokens/token-request.js';
import { unlessAborted } from '../wait.js';
import { Pool, type Transport } from './pool.js';
import { ServerCheck } from './server-check.js';

// Not undici's Agent, which closes an origin's pool when it counts no connection, and then counts that pool's last
// disconnections against the next. Under steady load it never recovers, and makes a handshake for every request.
interface Origins {
  readonly connect: buildConnector.connector;
  readonly pools: Map<string, OriginPool>;
}

const transport: Transport<Origins> = {
  open({ clientContext }, { authenticate, watch }) {
    const connect = buildConnector({
      secureContext: clientContext,
      // Stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot switch it off.
      rejectUnauthorized: true,
      // Node skips `checkServerIdentity` on a resumed session.
      maxCachedSessions: 0,
      checkServerIdentity: serverIdentityCheck(authenticate),
    });
    return {
      pools: new Map(),
      connect: (options, done) =>
        connect(options, (...outcome) => {
          done(...outcome);
          if (outcome[1]) watch(outcome[1]);
        }),
    };
  },
  // Closing lets the response bodies that are still being read finish.
  close: ({ pools }) => pools.forEach((pool) => void pool.close().catch(() => undefined)),
};

/** Sends requests with the platform's own `fetch`, so that its Request, Response and FormData are the ones in use. */
export class HttpsClient {
  private readonly pools = new Map<string, Pool<Origins>>();

  constructor(
    private readonly rotator: Rotator,
    private readonly revocations: Revocations,
  ) {}

  async fetch(tokenRequest: TokenRequest, input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const request = new Request(input, init);
    const { protocol, origin } = new URL(request.url);
    if (protocol !== 'https:') throw new TypeError('a bound token needs mutual TLS; use an https:// URL');
    const { fault } = this.rotator;
    if (fault) throw fault;

    const pool = this.poolFor(tokenRequest);
    const release = pool.hold();
    try {
      const token = await unlessAborted(request.signal, pool.generation.tokens.get(tokenRequest));
      // The caller's own signal: the copy in `request` stops following it once `request` is garbage-collected.
      const signal = init?.signal === undefined && input instanceof Request ? input.signal : init?.signal;
      const options = { signal, dispatcher: confinedTo(origin, pool.connections) };
      const dpop = await tokenRequest.dpop?.client();
      if (dpop) return await dpop.fetch(request, { ...options, accessToken: token });
      request.headers.set('authorization', `Bearer ${token}`);
      return await fetch(request, options);
    } finally {
      release();
    }
  }

  private poolFor({ audience }: TokenRequest): Pool<Origins> {
    const key = audience.toString();
    const known = this.pools.get(key);
    if (known?.takesCalls()) return known;
    const server = new ServerCheck(this.rotator, this.revocations, audience);
    const pool = new Pool(this.rotator, server, transport, () => this.pools.delete(key));
    this.pools.set(key, pool);
    return pool;
  }
}

// Each hop of a redirect is dispatched anew, so neither the token, the certificate nor the body leaves the origin.
function confinedTo(origin: string, { connect, pools }: Origins): RequestInit['dispatcher'] {
  const pool = pools.get(origin) ?? new OriginPool(origin, { connect });
  pools.set(origin, pool);
  const dispatch: Dispatcher['dispatch'] = (options, handler) => {
    if (String(options.origin) === origin) return pool.dispatch(options, handler);
    throw new TypeError(`${origin} redirected to another origin; pass redirect: "manual" to see where`);
  };
  // `dispatch` is all that fetch calls.
  return { dispatch } as unknown as RequestInit['dispatcher'];
}
