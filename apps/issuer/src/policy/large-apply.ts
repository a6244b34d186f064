import { getHeapStatistics } from 'node:v8';
import { Refusal } from '../refusal.js';

const MIB = 2 ** 20;
// An apply up to this size is always tried, so that an issuer which is short of memory can still revoke.
const SMALL_BYTES = 4 * MIB;

/** Bytes of JavaScript heap, and of all the process's memory. */
export interface Memory {
  readonly heap: number;
  readonly total: number;
}

/**
 * Refuses an apply that would run the issuer out of memory, and so end every other request too. The documents of a
 * large one are taken out of the list as they are read, so that their text and their resources are not all held at once.
 */
export function withinMemory(documents: string[], free: () => Memory = freeMemory): Iterable<string> {
  const bytes = documents.reduce((sum, json) => sum + json.length, 0);
  if (bytes <= SMALL_BYTES) return documents;
  // What an apply takes once its request has arrived. It is fitted to the peaks for large policies and small identities.
  const need = { heap: 2.5 * bytes + 600 * documents.length, total: 4 * bytes + 800 * documents.length };
  const room = free();
  const short = (['total', 'heap'] as const).find((kind) => need[kind] > room[kind]);
  if (!short) return takeEach(documents);
  const [needed, left] = [Math.ceil(need[short] / MIB), Math.max(Math.floor(room[short] / MIB), 0)];
  const lack = `this apply needs about ${needed} MiB of ${short === 'heap' ? 'heap' : 'memory'}`;
  throw new Refusal('too_large', `${lack}, and the issuer has ${left} MiB left; give the issuer more memory`);
}

function freeMemory(): Memory {
  const { heap_size_limit: limit, used_heap_size: used } = getHeapStatistics();
  return { heap: limit - used, total: (process.constrainedMemory() || Infinity) - process.memoryUsage.rss() };
}

function* takeEach(documents: string[]): Generator<string> {
  for (const [position, json] of documents.entries()) {
    documents[position] = '';
    yield json;
  }
}
