import { SECOND } from '@keybound/timing';
import type { WatchTrustResponse } from './generated/keybound/v1/trust.js';

/** Opens the feed on one connection. */
export type OpenWatch = (signal: AbortSignal) => AsyncGenerator<WatchTrustResponse>;

/** The feed on one connection, once it has begun. */
interface Leg {
  readonly first: WatchTrustResponse;
  readonly rest: AsyncGenerator<WatchTrustResponse>;
  stop(): void;
}

/** A replica that has its database is never further behind. */
export const USUAL_LAG_MS = SECOND;
const MOVE_PATIENCE_MS = 10 * SECOND;

/** The feed as one stream, which can move to another connection. It leaves the old one only when the new has spoken. */
export class MovableWatch {
  private leg: Leg | undefined;
  private sequence = 0;
  private readonly ended = new AbortController();

  constructor(private readonly signal: AbortSignal) {}

  /** It ends or fails as the connection in use does. After a move, the next message is a snapshot. */
  async *messages(open: OpenWatch): AsyncGenerator<WatchTrustResponse> {
    try {
      for (let leg = (this.leg = await this.begin(open)); leg; leg = this.leg === leg ? undefined : this.leg) {
        try {
          yield this.noted(leg.first);
          for await (const message of leg.rest) if (this.leg === leg) yield this.noted(message);
        } catch (error) {
          if (this.leg === leg) throw error;
        }
      }
    } finally {
      this.ended.abort();
      this.leg?.stop();
      this.leg = undefined;
    }
  }

  /** Resolves to whether it has moved. It stays where it is if the other replica is away or behind. */
  async moveTo(open: OpenWatch): Promise<boolean> {
    const next = await this.begin(open, MOVE_PATIENCE_MS).catch(() => undefined);
    const { leg } = this;
    const isFit = next && next.first.ageMs <= USUAL_LAG_MS && sequenceIn(next.first, 0) >= this.sequence;
    if (!leg || !isFit) {
      next?.stop();
      return false;
    }
    this.leg = next;
    leg.stop();
    return true;
  }

  private async begin(open: OpenWatch, patienceMs?: number): Promise<Leg | undefined> {
    const stopping = new AbortController();
    const abort = () => stopping.abort();
    for (const signal of [this.signal, this.ended.signal]) {
      if (signal.aborted) abort();
      signal.addEventListener('abort', abort, { signal: stopping.signal });
    }
    const timer = patienceMs === undefined ? undefined : setTimeout(abort, patienceMs).unref();
    const rest = open(stopping.signal);
    const stop = () => {
      abort();
      // A generator that nobody reads would never let go of its connection.
      rest.return(undefined).catch(() => undefined);
    };
    let leg: Leg | undefined;
    try {
      const first = await rest.next();
      return (leg = first.done ? undefined : { first: first.value, rest, stop });
    } finally {
      clearTimeout(timer);
      if (!leg) stop();
    }
  }

  private noted(message: WatchTrustResponse): WatchTrustResponse {
    this.sequence = sequenceIn(message, this.sequence);
    return message;
  }
}

function sequenceIn({ trust }: WatchTrustResponse, otherwise: number): number {
  return trust?.bundle?.sequence ?? otherwise;
}
