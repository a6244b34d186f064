import { formatDuration, MINUTE, SECOND, type Clock } from '@keybound/timing';

/** How far a replica's clock may be from the database's. */
export const CLOCK_TOLERANCE_MS = MINUTE;
// An answer that took longer says too little about when the database read its clock.
const SLOWEST_ANSWER_MS = 10 * SECOND;

/** Three clocks at one moment. */
interface Reading {
  readonly wall: number;
  readonly monotonic: number;
  readonly database: number;
}

/** Compares this replica's clock with the database's. Between readings it goes by the monotonic clock. */
export class ClockCheck {
  private latest: Reading | undefined;
  private agreed: Reading | undefined;

  constructor(private readonly clock: Clock) {}

  /** @param askedAt On the monotonic clock. */
  record(database: number, askedAt: number): void {
    const [wall, monotonic, before] = [this.clock.now(), this.clock.monotonic(), this.latest];
    if (before && monotonic - askedAt > SLOWEST_ANSWER_MS) return;
    this.latest = { wall, monotonic, database };
    if (Math.abs(wall - database) <= CLOCK_TOLERANCE_MS) this.agreed = this.latest;
    // The database's time has moved on as usual, so it is this machine's two clocks that have leapt together.
    else if (before === this.agreed && before && isMoment(database - before.database)) {
      if (!isMoment(monotonic - before.monotonic)) this.agreed = undefined;
    }
  }

  /** Why this replica must neither sign nor change anything. */
  get problem(): string | undefined {
    const skew = this.skew();
    if (skew === undefined || this.hasKeptTime()) return undefined;
    return `this replica's clock is ${skew} the database's; correct whichever is wrong`;
  }

  /** The database's clock has left this one, which has not moved since they agreed. Every replica would see that. */
  get warning(): string | undefined {
    const skew = this.skew();
    if (skew === undefined || !this.hasKeptTime()) return undefined;
    return `this replica's clock has kept time, and is ${skew} the database's; correct that before a replica restarts`;
  }

  private skew(): string | undefined {
    if (!this.latest) return undefined;
    const ms = this.clock.now() - (this.latest.database + this.clock.monotonic() - this.latest.monotonic);
    if (Math.abs(ms) <= CLOCK_TOLERANCE_MS) return undefined;
    return `${formatDuration(Math.round(Math.abs(ms) / SECOND) * SECOND)} ${ms > 0 ? 'ahead of' : 'behind'}`;
  }

  private hasKeptTime(): boolean {
    if (!this.agreed) return false;
    const leap = this.clock.now() - this.agreed.wall - (this.clock.monotonic() - this.agreed.monotonic);
    return Math.abs(leap) < CLOCK_TOLERANCE_MS / 2;
  }
}

function isMoment(elapsedMs: number): boolean {
  return elapsedMs >= 0 && elapsedMs < CLOCK_TOLERANCE_MS / 2;
}
