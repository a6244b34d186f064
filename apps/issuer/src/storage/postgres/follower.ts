import type { Logger } from '@keybound/daemon';
import { Refusal } from '../../refusal.js';
import type { Topic } from '../engine.js';

/** One copy in memory of a topic, and how far it is known to have come. */
export class Follower {
  // Unknown at first, so the first poll reloads, and nothing slips between a part's own load and its call to `follow`.
  private version: string | undefined;
  private reloading: Promise<void> | undefined;
  private next: { readonly version: string; readonly at: number } | undefined;
  private isFailing = false;

  constructor(
    readonly topic: Topic,
    private readonly reload: () => Promise<void>,
    private readonly log: Logger,
    /** On the monotonic clock. */
    public currentAsOf: number,
  ) {}

  /** Takes note that the topic had `version` at the time `at`. It never rejects: the next poll is the retry. */
  reach(version: string, at: number): Promise<void> {
    this.next = { version, at };
    return (this.reloading ??= this.drain().finally(() => (this.reloading = undefined)));
  }

  private async drain(): Promise<void> {
    for (let target; (target = this.next);) {
      this.next = undefined;
      try {
        if (target.version !== this.version) await this.reload();
        this.version = target.version;
        this.currentAsOf = target.at;
        this.isFailing = false;
      } catch (error) {
        const err = error instanceof Refusal ? (error.cause ?? error) : error;
        if (!this.isFailing) this.log.error({ err, topic: this.topic }, "cannot load other replicas' changes");
        this.isFailing = true;
      }
    }
  }
}
