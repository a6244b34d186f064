import { keyOfObject, SECRETS, type Secret } from '@keybound/kubernetes';
import type { WorkloadIdentitySpec } from '@keybound/resources';
import { Injectable } from '@nestjs/common';
import type { Finding } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { Informer } from '../runtime/informer.js';

// The label is the consent of someone who can write that Secret. Without it, whoever can write a WorkloadIdentity could
// learn from its status which Secrets and keys exist and when they change, and get a store to test guesses against.
const LABEL = 'keybound.dev/keystore-password=true';
const MAX_LENGTH = 128;
// Java 17 cannot open a store with any other character in its password.
const USABLE = new RegExp(`^[ -~]{1,${MAX_LENGTH}}$`);

/** By key. A value that cannot be a password is `undefined`. */
type Passwords = ReadonlyMap<string, string | undefined>;

/** The passwords of key stores. The operator watches only the Secrets that are labelled as holding one. */
@Injectable()
export class KeystorePasswords {
  readonly informer: Informer<Secret, Passwords>;

  constructor(controllers: Controllers) {
    this.informer = controllers.informer({
      resources: [SECRETS],
      selector: { labelSelector: LABEL },
      keep: viewPasswords,
    });
  }

  /** The password, or why there is none; `undefined` if the spec asks for no stores. */
  of(namespace: string | undefined, { keystores }: WorkloadIdentitySpec): string | Finding | undefined {
    if (!keystores?.pkcs12.create) return undefined;
    const { name, key } = keystores.pkcs12.passwordSecretRef;
    const passwords = this.informer.get(keyOfObject({ namespace, name }));
    if (!passwords) {
      const command = `kubectl -n ${namespace ?? ''} label secret ${name} ${LABEL}`;
      return unusable(`the Secret ${name} does not exist, or lacks its label. Create it, and run "${command}"`);
    }
    if (!passwords.has(key)) return unusable(`the Secret ${name} has no key ${key}`);
    const rule = `1 to ${MAX_LENGTH} printable ASCII characters, with no newline at the end`;
    return passwords.get(key) ?? unusable(`${key} in the Secret ${name} must be ${rule}`);
  }
}

function viewPasswords({ data = {} }: Secret): Passwords {
  return new Map(
    Object.entries(data).map(([key, value]) => {
      const text = Buffer.from(value, 'base64').toString();
      return [key, USABLE.test(text) ? text : undefined];
    }),
  );
}

function unusable(why: string): Finding {
  return { reason: 'KeystorePassword', message: `Only the PEM files are kept current, because ${why}` };
}
