import type { Clock } from '@keybound/timing';
import { MemoryReplayStore, type ReplayStore } from './replay-store.js';

/** For the issuer, which has its clock injected. The public constructor takes none. */
export function memoryReplayStoreOn(clock: Clock): ReplayStore {
  return new MemoryReplayStore(undefined, clock);
}
