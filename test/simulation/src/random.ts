import crypto, { createCipheriv, hash } from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { randomSerial } from '../../../libs/pki/dist/serial.js';

/** A stream of choices that its name fixes. */
export class Random {
  private readonly stream;

  constructor(name: string) {
    this.stream = createCipheriv('aes-256-ctr', hash('sha256', name, 'buffer'), Buffer.alloc(16));
  }

  bytes(count: number): Buffer {
    return this.stream.update(Buffer.alloc(count));
  }

  fraction(): number {
    return this.bytes(4).readUInt32BE() / 2 ** 32;
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  /** A whole number from `least` to `most`, with each order of magnitude as likely as the next. */
  scale(least: number, most: number): number {
    return Math.floor(least * ((most + 1) / least) ** this.fraction());
  }

  pick<T>(items: readonly [T, ...T[]]): T;
  pick<T>(items: readonly T[]): T | undefined;
  pick<T>(items: readonly T[]): T | undefined {
    return items[Math.floor(this.fraction() * items.length)];
  }

  weighted<T extends { readonly weight: number }>(items: readonly T[]): T {
    let left = this.fraction() * items.reduce((sum, { weight }) => sum + weight, 0);
    for (const item of items) {
      left -= item.weight;
      if (left < 0) return item;
    }
    throw new RangeError('there is nothing to choose from');
  }
}

/** Fixes what the issuer takes its timing from: the jitter of retries, and the serials that spread renewals. */
export function seedIssuer(seed: number): void {
  const [jitter, serials] = [new Random(`jitter ${String(seed)}`), new Random(`serials ${String(seed)}`)];
  Math.random = () => jitter.fraction();
  const pool = { isRefilled: false };
  crypto.randomFillSync = (view) => {
    const { buffer, byteOffset, byteLength } = view as NodeJS.ArrayBufferView;
    new Uint8Array(buffer, byteOffset, byteLength).set(serials.bytes(byteLength));
    pool.isRefilled = true;
    return view;
  };
  syncBuiltinESMExports();
  // Serials are drawn in bulk, and some are left from the seed before.
  while (!pool.isRefilled) randomSerial();
}
