import { status } from '@grpc/grpc-js';
import type { Generation, Rotation } from '@keybound/sdk/internal';
import { SECOND, type Cancel } from '@keybound/timing';
import { Refusal } from './refusal.js';

/** What the agent holds, for everything that hands it out. It is empty until the issuer has answered. */
export class AgentState {
  private started: Rotation | undefined;
  private readonly listeners = new Set<() => void>();

  /** The roots, keys and connection to the issuer. Throws a {@link Refusal} until there are some. */
  get rotation(): Rotation {
    if (this.started) return this.started;
    throw notStarted();
  }

  /** The certificate, its key and the roots. Throws a {@link Refusal} while there is no certificate fit for use. */
  get current(): Generation {
    const { refusal } = this;
    if (refusal) throw refusal;
    return this.rotation.rotator.current;
  }

  /** Why there is no certificate to hand out, if there is none. */
  get refusal(): Refusal | undefined {
    if (!this.started) return notStarted();
    const { fault } = this.started.rotator;
    // PERMISSION_DENIED makes a client drop its SVID, which is right for a revocation and wrong for an outage.
    return (
      fault && new Refusal(fault.code === 'revoked' ? status.PERMISSION_DENIED : status.UNAVAILABLE, fault.message)
    );
  }

  /** Calls `listener`, which must not throw, whenever any of the above may have changed. */
  onChange(listener: () => void): Cancel {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  follow(rotation: Rotation): void {
    const { rotator, feed } = (this.started = rotation);
    const notify = () => {
      for (const listener of [...this.listeners]) listener();
    };
    // The wall clock can leave the certificate's dates and come back, so one timer for its expiry would not do.
    const watchClock = (before: string | undefined) => {
      if (rotator.closed) return;
      const code = rotator.fault?.code;
      if (code !== before) notify();
      rotator.clock.after(SECOND, () => watchClock(code));
    };
    rotator.onChange(() => {
      if (!rotator.closed) notify();
    });
    feed.onChange(notify);
    feed.revocations.onChange(notify);
    notify();
    watchClock(undefined);
  }
}

function notStarted(): Refusal {
  return new Refusal(status.UNAVAILABLE, 'the agent has no identity yet; its log says why');
}
