import { Health, unable, StartError, type Logger } from '@keybound/daemon';
import { formatDuration, keepRunning, sleepUntil, systemClock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy, type OnModuleInit } from '@nestjs/common';
import { Audit, LOG } from '../observability/audit.js';
import { Database } from '../storage/database.js';
import { SerialQueue } from '../storage/serial-queue.js';
import { find, isSupplied, nextStep, type Lifetimes } from './key-lifecycle.js';
import type { KeyRing } from './key-ring.js';
import { KeyStore, type Edit } from './key-store.js';
import { SuppliedCa } from './supplied/supplied-ca.js';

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
    @Inject(LOG) private readonly log: Logger,
  ) {}

  get ring(): KeyRing {
    if (!this.current) throw new Error('the authority has not been loaded');
    return this.current;
  }

  get lifetimes(): Lifetimes {
    return this.store.lifetimes;
  }

  /** Why the user's CA is not used, if its root was dropped as compromised. */
  get withdrawal(): string | undefined {
    if (!this.suppliedCa.current || this.store.supplied) return undefined;
    return 'the root of --ca-cert-file was dropped as compromised; give a CA under a new root, or leave the flag out';
  }

  /** What will stop the issuer in time, unless an administrator acts. */
  get warnings(): string[] {
    const failures = [this.fault, this.suppliedCa.problem, this.withdrawal, this.signingFailure?.message];
    return [...failures, this.rootWarning()].filter((warning) => warning !== undefined);
  }

  onChange(listener: () => void): void {
    this.listeners.add(listener);
  }

  async onModuleInit(): Promise<void> {
    await this.suppliedCa.start(() => this.interrupt.abort());
    await this.edit(async (editor) => {
      const problem = this.withdrawal ?? (await editor.takeDueSteps())?.message;
      if (problem) throw new StartError(problem);
    });
    this.database.follow('authority', () => this.reload());
    this.health.add('keys', () =>
      unable(
        this.fault ?? (Date.now() < this.ring.svidSigner.signer.notAfter ? undefined : 'the signing CA has expired'),
      ),
    );
    void keepRunning((progressed) => this.advanceWhenDue().then(progressed), {
      clock: systemClock,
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
    return this.updates.run(() => this.commit(edit));
  }

  /** Catches up with the stored keys. Callers share a read that has not begun yet. */
  reload(): Promise<void> {
    return (this.reloading ??= this.updates.run(() => {
      this.reloading = undefined;
      return this.commit(() => Promise.resolve());
    }));
  }

  private async advanceWhenDue(): Promise<void> {
    const { signal } = (this.interrupt = new AbortController());
    const dueAt = nextStep(this.ring.keys, Date.now(), this.store.supplied).at;
    await sleepUntil(systemClock, this.signingFailure ? 0 : dueAt, signal);
    if (signal.aborted) return;
    this.signingFailure = await this.edit((editor) => editor.takeDueSteps());
    if (this.signingFailure) throw this.signingFailure;
  }

  private async commit<T>(edit: Edit<T>): Promise<T> {
    const { ring, result } = await this.store.edit(edit).catch((error: unknown) => {
      if (error instanceof StartError) this.fault = error.message;
      throw error;
    });
    this.fault = undefined;
    const before = this.current;
    if (before?.equals(ring)) return result;
    this.current = ring;
    this.interrupt.abort();
    if (before) this.auditChanges(before, ring);
    for (const warning of this.warnings) this.log.warn({ warning }, 'the authority needs attention');
    for (const listener of this.listeners) listener();
    return result;
  }

  private rootWarning(): string | undefined {
    const { keys } = this.ring;
    const root = find(keys, 'root', 'prepared') ?? find(keys, 'root', 'active');
    if (!root || !isSupplied(root)) return undefined;
    if (root.id !== this.store.supplied?.id) {
      const advice = 'give it with --ca-cert-file, or without that flag run "keybound ca rotate" to generate a root';
      return `this issuer does not have the CA ${root.id}, so it cannot make intermediates; ${advice}`;
    }
    const left = root.expiresAt - Date.now();
    if (left >= this.lifetimes.intermediate) return undefined;
    return `your CA ends in ${formatDuration(left)}, and every SVID with it; put its successor in the files`;
  }

  private auditChanges(before: KeyRing, after: KeyRing): void {
    const stateIn = ({ keys }: KeyRing, id: string) => keys.find((key) => key.id === id)?.state ?? 'gone';
    const purposes = new Map([...before.keys, ...after.keys].map(({ id, purpose }) => [id, purpose]));
    for (const [id, purpose] of purposes) {
      const state = stateIn(after, id);
      if (state !== stateIn(before, id)) this.audit.record('key changed', undefined, { purpose, id, state });
    }
  }
}
