import { DURATION_BUCKETS, Health, logOutputOf, unable, type Logger, type LogOutput } from '@keybound/daemon';
import { keyOf, type Resource } from '@keybound/resources';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Counter, Histogram, Registry } from 'prom-client';
import { Refusal } from '../refusal.js';
import { accountOf, type Caller } from '../request/caller.js';
import { givesCredential } from './issuing.js';
import { describeChange, type ResourceChange } from './resource-change.js';

/** Injects the `Logger`. */
export const LOG = Symbol('Logger');

/** What each kind of audit line says. There is deliberately no field that could hold a key or a token. */
export interface Events {
  'svid issued': { spiffeId: string; serial: string; expiresAt: string; attestedBy: string };
  'jwt-svid issued': { jti: string; audiences: string[]; serial: string; expiresAt: string };
  'token issued': {
    jti: string;
    audience: string;
    scope: string;
    serial: string | undefined;
    expiresAt: string;
    jkt?: string;
    /** For a client that authenticated with a JWT-SVID. */
    assertionJti?: string | undefined;
    /** For a user, or an exchange. */
    subject?: string;
    grantId?: string;
    actors?: string[];
    subjectJti?: string;
  };
  'consent given': { subject: string; clientId: string; grantId: string; services: readonly object[] };
  'consent denied': { subject: string; clientId: string };
  'join token created': { spiffeId: string; expiresAt: string };
  'join token presented': { spiffeId: string };
  'resource applied': { resource: string; source: 'admin' | 'cluster' } & ResourceChange;
  'resource deleted': { resource: string; source: 'admin' | 'cluster' };
  'federated bundle changed': { trustDomain: string; sequence: number; fingerprints: string[] };
  'authority changed': { action: string };
  'authority change unconfirmed': { action: string };
  'key changed': { purpose: string; id: string; state: string };
}

/** How much a stuck log holds of the lines for changes. Those for credentials stop by themselves, as issuing does. */
const MAX_BACKLOG_BYTES = 64 * 1024 * 1024;
const CREDENTIALS = new Set<keyof Events>(['svid issued', 'jwt-svid issued', 'token issued', 'join token created']);

/** One log line and one count for everything that the issuer grants, changes or refuses. */
@Injectable()
export class Audit {
  private readonly lines: Logger;
  private readonly output: LogOutput | undefined;
  private readonly shed = new Set<string>();
  private readonly counters: Partial<Record<keyof Events, Counter>>;
  private readonly refusals: Counter<'operation' | 'reason'>;
  private readonly durations: Histogram<'operation'>;

  constructor(
    @Inject(LOG) private readonly log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
    registry: Registry,
    health: Health,
  ) {
    this.output = logOutputOf(log);
    health.add('log', () => unable(this.output?.problem));
    const registers = [registry];
    this.lines = log.child({ audit: true }, { level: 'info' });
    this.counters = {
      'svid issued': new Counter({ name: 'keybound_svids_issued_total', help: 'X.509-SVIDs issued', registers }),
      'jwt-svid issued': new Counter({ name: 'keybound_jwt_svids_issued_total', help: 'JWT-SVIDs issued', registers }),
      'token issued': new Counter({ name: 'keybound_tokens_issued_total', help: 'Access tokens issued', registers }),
    };
    this.refusals = new Counter({
      name: 'keybound_refusals_total',
      help: 'Requests refused',
      labelNames: ['operation', 'reason'],
      registers,
    });
    this.durations = new Histogram({
      name: 'keybound_request_duration_seconds',
      help: 'Time taken to answer a request',
      labelNames: ['operation'],
      buckets: DURATION_BUCKETS,
      registers,
    });
  }

  /** @param caller Absent when the issuer acted by itself. */
  record<Event extends keyof Events>(event: Event, caller: Caller | undefined, fields: Events[Event]): void {
    const line: object = { caller: caller?.name, address: caller?.address, proxy: caller?.proxy, ...fields };
    const message: string = event;
    const write = () => this.lines.info(line, message);
    if (this.output && (CREDENTIALS.has(event) || this.hasRoomFor(0))) this.output.keep(write);
    else write();
    this.counters[event]?.inc();
  }

  /** The line holds enough to repeat the change after a restore. */
  resourceChanged(
    caller: Caller | undefined,
    before: Resource | undefined,
    after: Resource | undefined,
    isFromCluster: boolean,
  ): void {
    const source = isFromCluster ? 'cluster' : 'admin';
    if (after) {
      this.record('resource applied', caller, { resource: keyOf(after), source, ...describeChange(before, after) });
    } else if (before) this.record('resource deleted', caller, { resource: keyOf(before), source });
  }

  /** Runs `issue` only if the log works, and holds back what it made until the lines for that have been written. */
  async issuing<T>(issue: () => Promise<T>): Promise<T> {
    if (this.output?.problem !== undefined) throw logIsStuck();
    const credential = await issue();
    if (!(await this.written())) throw logIsStuck();
    return credential;
  }

  /** As {@link issuing} for a gRPC method that gives a credential. Any other just runs. */
  answering<T>(method: string, answer: () => Promise<T>): Promise<T> {
    return givesCredential(method) ? this.issuing(answer) : answer();
  }

  /** A reader that has gone shows only at the next write, which must not come after the token has been used up. */
  async beforeSpendingJoinToken(spiffeId: string): Promise<void> {
    this.record('join token presented', undefined, { spiffeId });
    if (!(await this.written())) throw logIsStuck();
  }

  /** Whether every line so far is out. The wait ends when the log becomes stuck. */
  written(): boolean | Promise<boolean> {
    return this.output?.written() ?? true;
  }

  /** Whether lines of this size are sure to be kept until they can be written. */
  hasRoomFor(bytes: number): boolean {
    return this.output?.problem === undefined || this.output.backlogBytes + bytes <= MAX_BACKLOG_BYTES;
  }

  /** @param operation One of a fixed set of names, never a caller's text: it becomes a metric label. */
  refused(operation: string, caller: Caller, { reason, message, cause }: Refusal): void {
    this.refusals.inc({ operation, reason });
    if ((reason === 'rate_limited' || reason === 'too_many_connections') && this.wasJustShed(caller)) return;
    const { name, address, proxy } = caller;
    this.lines.info({ caller: name, address, proxy, operation, reason, detail: message }, 'refused');
    if (cause !== undefined) this.log.error({ operation, err: cause }, 'fault');
  }

  answered(operation: string, durationMs: number): void {
    this.durations.observe({ operation }, durationMs / 1000);
  }

  // Nothing limits how often a caller can be refused for being over a limit, so that gets it one line a second.
  private wasJustShed(caller: Caller): boolean {
    if (this.shed.has(accountOf(caller))) return true;
    if (this.shed.size === 0) this.clock.after(SECOND, () => this.shed.clear());
    this.shed.add(accountOf(caller));
    return false;
  }
}

function logIsStuck(): Refusal {
  return new Refusal('unavailable', 'the issuer cannot write its audit log, so it issues nothing; try again later');
}
