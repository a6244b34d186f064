// Making, encoding and parsing keys would take a third of a run. Keys and certificates are immutable, so the simulation
// makes each key once, deals the same ones to every seed, and remembers each conversion. Every signature is real.
import crypto, { type KeyObject, type KeyPairKeyObjectResult } from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { promisify } from 'node:util';

type Results = Map<string, unknown>;

interface Memory {
  get(input: unknown): Results | undefined;
  set(input: unknown, results: Results): unknown;
}

const keyPairs: KeyPairKeyObjectResult[] = [];
const conversions = new Map<unknown, Results>();
const encodings = new WeakMap<object, Results>();
const certificates = new Map<unknown, Results>();
let dealt = 0;

function once<T>(memory: Memory, input: unknown, conversion: string, convert: () => T): T {
  const source: unknown = typeof input === 'object' && input && 'key' in input ? input.key : input;
  const name = Buffer.isBuffer(source) ? source.toString('latin1') : source;
  const results = memory.get(name) ?? new Map<string, unknown>();
  if (!results.has(conversion)) memory.set(name, results.set(conversion, convert()));
  return results.get(conversion) as T;
}

function nextKeyPair(): KeyPairKeyObjectResult {
  return (keyPairs[dealt++] ??= crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' }));
}

/** Call it before each seed. No key is dealt twice within one. */
export function dealKeysAnew(): void {
  dealt = 0;
  certificates.clear();
}

/** Call it once. */
export function cacheKeys(): void {
  const { createPrivateKey, createPublicKey, X509Certificate } = crypto;
  const { subtle } = crypto.webcrypto;
  const importKey = subtle.importKey.bind(subtle) as (...values: unknown[]) => unknown;
  Object.assign(subtle, {
    importKey: (format: string, key: unknown, ...rest: unknown[]) =>
      once(conversions, key, JSON.stringify([format, rest]), () => importKey(format, key, ...rest)),
  });
  for (const sample of [nextKeyPair().publicKey, nextKeyPair().privateKey]) {
    const keys = Object.getPrototypeOf(sample) as { export: (this: KeyObject, options: unknown) => unknown };
    const encode = keys.export;
    keys.export = function (options) {
      return once(encodings, this, JSON.stringify(options), () => encode.call(this, options));
    };
  }
  Object.assign(crypto, {
    generateKeyPair: Object.assign(crypto.generateKeyPair.bind(crypto), {
      [promisify.custom]: () => Promise.resolve(nextKeyPair()),
    }),
    createPrivateKey: (key: string) => once(conversions, key, 'private', () => createPrivateKey(key)),
    createPublicKey: (key: string | KeyObject) =>
      once(key instanceof crypto.KeyObject ? encodings : conversions, key, 'public', () => createPublicKey(key)),
    X509Certificate: new Proxy(X509Certificate, {
      construct: (_, [der]: [Buffer]) => once(certificates, der, 'certificate', () => new X509Certificate(der)),
    }),
  });
  syncBuiltinESMExports();
}
