import { generateKeyPair, type KeyObject, type KeyPairKeyObjectResult as KeyPair } from 'node:crypto';
import { promisify } from 'node:util';
import { keyOfObject, type ObjectName } from '@keybound/kubernetes';
import type { WorkloadIdentitySpec } from '@keybound/resources';

/** Such as `RSA-2048`, `ECDSA-256` or `Ed25519`. */
export type KeyType = string;

interface Job {
  readonly secret: ObjectName;
  readonly type: KeyType;
  result?: PromiseSettledResult<KeyPair> | undefined;
}

const CURVE_BITS: Partial<Record<string, number>> = { prime256v1: 256, secp384r1: 384 };

export function wantedKeyType({ privateKey }: WorkloadIdentitySpec): KeyType {
  const { algorithm = 'ECDSA', size = algorithm === 'RSA' ? 2048 : 256 } = privateKey ?? {};
  return algorithm === 'Ed25519' ? algorithm : `${algorithm}-${size}`;
}

export function keyTypeOf(publicKey: KeyObject): KeyType {
  try {
    // This throws on the point at infinity, where asking for the key's details would make Node abort the process.
    publicKey.export({ format: 'der', type: 'spki' });
  } catch {
    return 'unknown';
  }
  const { asymmetricKeyType: type, asymmetricKeyDetails: { modulusLength = 0, namedCurve = '' } = {} } = publicKey;
  if (type === 'rsa') return `RSA-${modulusLength}`;
  if (type === 'ec') return `ECDSA-${CURVE_BITS[namedCurve] ?? namedCurve}`;
  return type === 'ed25519' ? 'Ed25519' : 'unknown';
}

/**
 * Makes the keys of Secrets. An RSA key can take seconds, so no reconciler waits for one. They are made one at a time,
 * which leaves Node's other threads free, and namespaces take turns, so one that asks for many delays only itself.
 */
export class KeyMaker {
  /** By Secret. Two identities can name one that does not exist yet, and must not cancel each other's keys for ever. */
  private readonly jobs = new Map<string, Job[]>();
  /** The namespaces in order of their turns. */
  private readonly waiting = new Map<string | undefined, Set<Job>>();
  private readonly listeners: ((secretKey: string) => void)[] = [];
  private isWorking = false;

  /** Calls `listener` when it is worth asking again for a Secret's key. */
  onMade(listener: (secretKey: string) => void): void {
    this.listeners.push(listener);
  }

  /** `undefined` while an RSA key is on its way. That key is then given each time, until it is forgotten. */
  async keyFor(secret: ObjectName, type: KeyType): Promise<KeyPair | undefined> {
    const key = keyOfObject(secret);
    if (!type.startsWith('RSA')) return generate(type);
    const { result } = this.jobs.get(key)?.find((job) => job.type === type) ?? this.enqueue({ secret, type });
    if (result?.status !== 'rejected') return result?.value;
    this.forget(key);
    throw result.reason;
  }

  forget(key: string): void {
    for (const job of this.jobs.get(key) ?? []) this.waiting.get(job.secret.namespace)?.delete(job);
    this.jobs.delete(key);
  }

  forgetAll(): void {
    for (const key of this.jobs.keys()) this.forget(key);
  }

  private enqueue(job: Job): Job {
    const [key, { namespace }] = [keyOfObject(job.secret), job.secret];
    this.jobs.set(key, [...(this.jobs.get(key) ?? []), job]);
    this.waiting.set(namespace, (this.waiting.get(namespace) ?? new Set<Job>()).add(job));
    if (!this.isWorking) void this.work();
    return job;
  }

  private async work(): Promise<void> {
    this.isWorking = true;
    // A Map's iterator also visits what is added meanwhile, so a namespace that is set anew comes round again, last.
    for (const [namespace, jobs] of this.waiting) {
      const [job] = jobs;
      if (job) {
        [job.result] = await Promise.allSettled([generate(job.type)]);
        jobs.delete(job);
        for (const listener of this.listeners) listener(keyOfObject(job.secret));
      }
      this.waiting.delete(namespace);
      if (jobs.size > 0) this.waiting.set(namespace, jobs);
    }
    this.isWorking = false;
  }
}

function generate(type: KeyType): Promise<KeyPair> {
  const [algorithm, size = ''] = type.split('-');
  const make = promisify(generateKeyPair);
  if (algorithm === 'RSA') return make('rsa', { modulusLength: Number(size) });
  return algorithm === 'ECDSA' ? make('ec', { namedCurve: `P-${size}` }) : make('ed25519');
}
