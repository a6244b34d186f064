import { MINUTE, SECOND } from '@keybound/timing';

const FREE_REPAIRS = 5;
const LONGEST_WAIT_MS = 5 * MINUTE;
const FORGIVEN_AFTER_MS = 15 * MINUTE;

/**
 * Slows the repair of an object that someone else keeps changing, so that a fight cannot flood the issuer or etcd. Its
 * times are those of the monotonic clock.
 */
export class RepairBudget {
  private readonly repairs = new Map<string, { readonly count: number; readonly at: number }>();

  /** When to ask again, or `undefined` if a repair may be made now. */
  heldUntil(key: string, now: number): number | undefined {
    for (const [other, { at }] of this.repairs) {
      if (now - at < FORGIVEN_AFTER_MS) break;
      this.repairs.delete(other);
    }
    const { count = 0, at = 0 } = this.repairs.get(key) ?? {};
    const allowedAt =
      count < FREE_REPAIRS ? now : at + Math.min(5 * SECOND * 2 ** (count - FREE_REPAIRS), LONGEST_WAIT_MS);
    return now < allowedAt ? allowedAt : undefined;
  }

  /** Only for a repair that was made. If attempts counted, an outage would pass for a fight and delay the recovery. */
  spend(key: string, now: number): void {
    const count = (this.repairs.get(key)?.count ?? 0) + 1;
    // Deleting first keeps the map in order of time, which the loop above relies on.
    this.repairs.delete(key);
    this.repairs.set(key, { count, at: now });
  }

  forget(key: string): void {
    this.repairs.delete(key);
  }
}
