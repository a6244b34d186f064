import { degraded, Health, StartError, unable, type Finding, type Logger } from '@keybound/daemon';
import { CLOCK, formatDuration, keepRunning, SECOND, sleep, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy, type OnModuleInit } from '@nestjs/common';
import { Audit, LOG } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import { Database } from '../storage/database.js';
import { SerialQueue } from '../storage/serial-queue.js';
import { SettledTime } from '../storage/settled-time.js';
import { inPlay } from './key-dates.js';
import { signingProblem, unannouncedRoot } from './key-health.js';
import { find, isSupplied, nextStep, type KeyState, type Lifetimes } from './key-lifecycle.js';
import type { KeyRing } from './key-ring.js';
import { KeyStore, NoSigner, type Edit, type Outcome } from './key-store.js';
import { SuppliedCa } from './supplied/supplied-ca.js';
import { timelineOf, type PlannedChange } from './timeline.js';

// The wall clock can leap at any time, so the next step is worked out anew this often.
const LOOK_EVERY_MS = 2 * SECOND;

/** Holds the current keys in memory, and moves them on when their time comes or another replica has. */
@Injectable()
export class Authority implements OnModuleInit, OnModuleDestroy {
  private current: KeyRing | undefined;
  private reloading: Promise<void> | undefined;
  /** Why the stored keys cannot be used, as when another replica has encrypted them with a secret that this one lacks. */
  private fault: string | undefined;
  private signingFailure: Error | undefined;
  private interrupt = new AbortController();
  // One update at a time, so that an older ring never replaces a newer one.
  private readonly updates = new SerialQueue();
  private readonly listeners = new Set<() => void>();
  private readonly closing = new AbortController();

  constructor(
    private readonly store: KeyStore,
    private readonly suppliedCa: SuppliedCa,
    private readonly database: Database,
    private readonly audit: Audit,
    private readonly health: Health,
    private readonly time: SettledTime,
    @Inject(CLOCK) private readonly clock: Clock,
    @Inject(LOG) private readonly log: Logger,
  ) {}

  get ring(): KeyRing {
    if (!this.current) throw new Error('the authority has not been loaded');
    return this.current;
  }

  get lifetimes(): Lifetimes {
    return this.store.lifetimes;
  }

  get timeline(): PlannedChange[] {
    const { now, settled } = this.time.read();
    return timelineOf(this.ring.keys, this.lifetimes, now, Math.min(now - settled, this.time.probationMs));
  }

  /** Why the user's CA is not used, if its root was dropped as compromised. */
  get withdrawal(): string | undefined {
    if (!this.suppliedCa.current || this.store.supplied) return undefined;
    return 'the root of --ca-cert-file was dropped as compromised; give a CA under a new root, or leave the flag out';
  }

  /** What will stop the issuer in time, unless an administrator acts. */
  get warnings(): string[] {
    const failures = [
      this.fault,
      this.suppliedCa.problem,
      this.withdrawal,
      this.signingFailure?.message,
      unannouncedRoot(this.ring.keys),
    ];
    return [...failures, this.rootWarning()].filter((warning) => warning !== undefined);
  }

  onChange(listener: () => void): void {
    this.listeners.add(listener);
  }

  async onModuleInit(): Promise<void> {
    await this.suppliedCa.start(() => this.interrupt.abort());
    await this.load();
    this.database.follow('authority', () => this.reload());
    this.health.add('keys', () => this.finding());
    void keepRunning((progressed) => this.advanceWhenDue().then(progressed), {
      clock: this.clock,
      signal: this.closing.signal,
      onError: (err) => this.log.error({ err }, 'cannot rotate keys'),
      firstMs: 100,
      maxMs: 10_000,
    });
  }

  onModuleDestroy(): void {
    this.closing.abort();
    this.interrupt.abort();
  }

  /** Changes the stored keys. Once it resolves, this replica is using the result. */
  edit<T>(edit: Edit<T>): Promise<T> {
    return this.updates.run(() => this.adopt(this.store.edit(edit)));
  }

  /** Catches up with the stored keys. Callers share a read that has not begun yet. */
  reload(): Promise<void> {
    return (this.reloading ??= this.updates.run(() => {
      this.reloading = undefined;
      return this.adopt(this.store.read());
    }));
  }

  // With a database that takes no write, the stored keys serve as they are, and the steps that are due wait for it.
  private async load(): Promise<void> {
    try {
      await this.edit(async (editor) => {
        const problem = this.withdrawal ?? (await editor.takeDueSteps())?.message;
        if (problem) throw new StartError(problem);
      });
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      if (await this.store.isEmpty())
        throw new StartError(`cannot create the authority: ${error.message}`, { cause: error });
      await this.reload();
      if (this.withdrawal) throw new StartError(this.withdrawal);
    }
  }

  private async advanceWhenDue(): Promise<void> {
    const { signal } = (this.interrupt = new AbortController());
    while (!signal.aborted) {
      const moment = this.time.read();
      const waitMs = nextStep(this.ring.keys, moment, this.lifetimes, this.store.supplied).at - moment.now;
      if (waitMs <= 0) return this.advance();
      this.signingFailure = undefined;
      await sleep(this.clock, Math.min(waitMs, LOOK_EVERY_MS), signal);
    }
  }

  private async advance(): Promise<void> {
    this.signingFailure = await this.edit((editor) => editor.takeDueSteps()).catch((error: unknown) => {
      if (error instanceof NoSigner) return error;
      throw error;
    });
    if (this.signingFailure) throw this.signingFailure;
  }

  private async adopt<T>(outcome: Promise<Outcome<T>>): Promise<T> {
    const { before, ring, result } = await outcome.catch((error: unknown) => {
      if (error instanceof StartError && !(error instanceof NoSigner)) this.fault = error.message;
      throw error;
    });
    this.fault = undefined;
    if (this.current?.equals(ring)) return result;
    // The first keys of a new authority change nothing.
    const known = this.current?.keys ?? before;
    if (known.length > 0) this.auditChanges(known, ring.keys);
    this.current = ring;
    this.interrupt.abort();
    for (const warning of this.warnings) this.log.warn({ warning }, 'the authority needs attention');
    for (const listener of this.listeners) listener();
    return result;
  }

  private finding(): Finding | undefined {
    const failure = this.withdrawal ?? this.signingFailure?.message;
    const problem = signingProblem(this.ring, this.clock.now());
    return (
      unable(this.fault ?? (problem && [problem, failure].filter(Boolean).join(': '))) ??
      degraded(failure ?? unannouncedRoot(this.ring.keys))
    );
  }

  private rootWarning(): string | undefined {
    const keys = inPlay(this.ring.keys, this.clock.now());
    const root = find(keys, 'root', 'prepared') ?? find(keys, 'root', 'active');
    if (!root || !isSupplied(root)) return undefined;
    if (root.id !== this.store.supplied?.id) {
      const advice = 'give it with --ca-cert-file, or without that flag run "keybound ca rotate" to generate a root';
      return `this issuer does not have the CA ${root.id}, so it cannot make intermediates; ${advice}`;
    }
    const left = root.expiresAt - this.clock.now();
    if (left >= this.lifetimes.intermediate) return undefined;
    return `your CA ends in ${formatDuration(left)}, and every SVID with it; put its successor in the files`;
  }

  private auditChanges(before: readonly KeyState[], after: readonly KeyState[]): void {
    const stateIn = (keys: readonly KeyState[], id: string) => keys.find((key) => key.id === id)?.state ?? 'gone';
    const purposes = new Map([...before, ...after].map(({ id, purpose }) => [id, purpose]));
    for (const [id, purpose] of purposes) {
      const state = stateIn(after, id);
      if (state !== stateIn(before, id)) this.audit.record('key changed', undefined, { purpose, id, state });
    }
  }
}
