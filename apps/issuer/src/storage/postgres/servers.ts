import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import pg from 'pg';
import { codedError, codeOf, reasonOf } from '../engine.js';
import { ImpatientClient, type Route } from './impatient-client.js';

const MOST_ADDRESSES = 16;
const WRONG_PASSWORD = '28P01';
const CANNOT_CONNECT_NOW = '57P03';

/** What a connection leads to. */
export interface ServerFacts {
  /** Differs between servers, and after a restart. */
  readonly server: string;
  readonly isWritable: boolean;
  /** By the server's clock. */
  readonly now: number;
  readonly pid: number;
}

/** The columns of {@link ServerFacts}. */
export const FACTS = `extract(epoch FROM pg_postmaster_start_time())::text AS server,
  current_setting('transaction_read_only') = 'off' AS "isWritable",
  extract(epoch FROM clock_timestamp())::float8 * 1000 AS now, pg_backend_pid() AS pid`;

/** So that the server ends the sessions of a replica that has vanished. */
export const KEEP_ALIVE = 'SET tcp_keepalives_idle = 15; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3';

export function readOnlyError(): Error {
  return codedError('25006', 'the server is a standby or takes no writes; --database-url must lead to the primary');
}

/** The one row of the last statement. */
export async function lastRow<Row>(client: ImpatientClient, statements: string): Promise<Row> {
  return [await client.query(statements)].flat().at(-1)?.rows[0] as Row;
}

interface Found {
  readonly client: ImpatientClient;
  readonly route: Route;
  readonly facts: ServerFacts;
}

interface Attempt {
  readonly found?: Found;
  /** The address that was tried last, if any accepted the connection. */
  readonly peer: string | undefined;
}

/** Knows which of the servers behind a URL is the primary, so that a replica never mixes what two of them say. */
export class Servers {
  /** Where new connections go. */
  route!: Route;
  private primary: string | undefined;

  constructor(private readonly hosts: readonly (readonly Route[])[]) {}

  /** Whether it is the server that was last seen to take writes, and still does. */
  isPrimary({ server, isWritable }: ServerFacts): boolean {
    return isWritable && server === this.primary;
  }

  /**
   * Takes note of where a new connection has led, and says whether it may be read from. A standby could take memory back
   * to before a revocation, so it serves only a replica that has never had anything better.
   */
  admit({ server, isWritable }: ServerFacts): boolean {
    if (isWritable) this.primary = server;
    return this.primary === undefined || this.primary === server;
  }

  /** Connects to the first server that takes writes, or else to one that does not. */
  async connect(signal?: AbortSignal): Promise<Found> {
    const reasons = new Set<string>();
    let best: Found | undefined;
    const candidates = [...this.hosts];
    for (let routes; !best?.facts.isWritable && (routes = candidates.shift());) {
      const { found, peer } = await reach(routes, reasons, signal);
      if (!found?.facts.isWritable && !signal?.aborted) candidates.unshift(...(await otherAddresses(routes, peer)));
      if (!found) continue;
      const isBetter = !best || found.facts.isWritable || found.facts.server === this.primary;
      (isBetter ? best : found)?.client.drop();
      if (isBetter) best = found;
    }
    if (!best) throw new Error([...reasons].join('; '));
    this.route = { ...best.route, address: undefined, preferredAddress: best.client.peer };
    this.admit(best.facts);
    return best;
  }
}

async function reach(routes: readonly Route[], reasons: Set<string>, signal?: AbortSignal): Promise<Attempt> {
  let peer: string | undefined;
  for (const route of routes) {
    if (signal?.aborted) break;
    const client = new ImpatientClient(route);
    const abort = () => client.hangUp('the issuer is stopping');
    signal?.addEventListener('abort', abort);
    try {
      await client.connect();
      const facts = await lastRow<ServerFacts>(client, `SELECT ${FACTS}`);
      return { found: { client, route, facts }, peer: client.peer };
    } catch (error) {
      peer = client.peer ?? peer;
      reasons.add(reasonOf(client.objection ?? error));
      client.drop();
      if (!mayBeAboutTls(error)) break;
    } finally {
      signal?.removeEventListener('abort', abort);
    }
  }
  return { peer };
}

// A wrong password, a certificate that fails its check and a server that is starting or stopping are no reasons to try
// again in the clear.
function mayBeAboutTls(error: unknown): boolean {
  if (error instanceof pg.DatabaseError) return error.code !== WRONG_PASSWORD && error.code !== CANNOT_CONNECT_NOW;
  return reasonOf(error).includes('does not support SSL') || /^(ERR_SSL_|EPROTO$)/.test(codeOf(error));
}

/** A name can stand for the primary and its standbys at once. Node tries its addresses only until one accepts. */
async function otherAddresses(routes: readonly Route[], peer: string | undefined): Promise<Route[][]> {
  const [first] = routes;
  if (!first || first.address !== undefined || peer === undefined || isIP(first.host)) return [];
  const all = await lookup(first.host, { all: true }).catch(() => []);
  const others = all.filter(({ address }) => address !== peer).slice(0, MOST_ADDRESSES);
  return others.map(({ address }) => routes.map((route) => ({ ...route, address })));
}
