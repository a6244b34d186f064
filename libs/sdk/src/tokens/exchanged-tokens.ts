import type { IssueTokenResponse } from '@keybound/protocol';
import type { TokenRequest } from './token-request.js';
import { TokenSlot, type Surroundings } from './token-slot.js';

export const MAX_EXCHANGED_TOKENS = 10_000;

/**
 * One certificate's tokens for acting for others. There can be as many as there are callers, so they are kept apart
 * from the workload's own, and each is fetched only when a call needs it: no timer or rotation waits on them.
 */
export class ExchangedTokens {
  /** The least recently used first. */
  private readonly entries = new Map<string, { readonly slot: TokenSlot; readonly uselessAt: number }>();

  constructor(
    private readonly exchange: (request: TokenRequest) => Promise<IssueTokenResponse>,
    private readonly surroundings: Surroundings,
  ) {}

  get slots(): TokenSlot[] {
    return Array.from(this.entries.values(), ({ slot }) => slot);
  }

  /** @param uselessAt When the subject token expires. */
  get(request: TokenRequest, uselessAt: number): Promise<string> {
    const now = this.surroundings.clock.now();
    const entry = this.entries.get(request.key) ?? { slot: this.newSlot(request), uselessAt };
    this.entries.delete(request.key);
    for (const [key, oldest] of this.entries) {
      if (this.entries.size < MAX_EXCHANGED_TOKENS && now < oldest.uselessAt) break;
      this.entries.delete(key);
    }
    this.entries.set(request.key, entry);
    return entry.slot.use();
  }

  private newSlot(request: TokenRequest): TokenSlot {
    const slot = new TokenSlot(request, this.exchange, this.surroundings);
    slot.stop();
    return slot;
  }
}
