import { degraded, type Finding } from '@keybound/daemon';
import { editionOf, FEED_FILE } from '@keybound/protocol';
import { SECOND, type Cancel, type Clock } from '@keybound/timing';
import type { IssuerLink } from '../issuer/issuer-link.js';

// Every namespace has a copy, in etcd and on each node that mounts it.
export const MAX_FEED_BYTES = 256 * 1024;
const LEAST_GAP_MS = 2 * SECOND;
const GAP_PER_NAMESPACE_MS = 100;

/**
 * The copy of the feed from which a pod can start without the issuer. New roots and keys go out at once. Revocations and
 * changes of policy are paced, since each costs a write in every namespace, and running pods have them from the issuer.
 */
export class PublishedFeed {
  /** Both are `undefined` if it is too large. One that lacked a revocation would admit what is revoked. */
  text: string | undefined;
  edition: string | undefined;
  private isTooLarge = false;
  private readAt = -Infinity;
  private cancelNext: Cancel | undefined;

  constructor(
    private readonly issuer: Pick<IssuerLink, 'feedFile' | 'onFeedChange'>,
    private readonly clock: Clock,
    namespaces: () => number,
    private readonly onChange: () => void,
  ) {
    issuer.onFeedChange((isTrust) => {
      const gapMs = Math.max(namespaces() * GAP_PER_NAMESPACE_MS, LEAST_GAP_MS);
      if (isTrust) this.read();
      else this.cancelNext ??= clock.after(Math.max(this.readAt + gapMs - clock.monotonic(), 0), () => this.read());
    });
  }

  get finding(): Finding | undefined {
    const size = `the revocations and changes of policy take over ${MAX_FEED_BYTES / 1024} KiB`;
    return degraded(this.isTooLarge ? `${size}, so pods get no ${FEED_FILE} and need the issuer to start` : undefined);
  }

  private read(): void {
    this.cancelNext?.();
    this.cancelNext = undefined;
    this.readAt = this.clock.monotonic();
    const text = this.issuer.feedFile;
    const before = this.edition;
    this.isTooLarge = text.length > MAX_FEED_BYTES;
    [this.text, this.edition] = this.isTooLarge ? [] : [text, editionOf(text)];
    if (this.edition !== before) this.onChange();
  }
}
