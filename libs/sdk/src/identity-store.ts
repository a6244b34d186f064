import { join } from 'node:path';
import { FileError } from '@keybound/files';
import type { StateFile, StateFolder, Trust } from '@keybound/protocol';
import {
  certificatesToPem,
  credentialOf,
  parseCertificates,
  parsePrivateKey,
  privateKeyToPem,
  X509Svid,
  type Credential,
} from '@keybound/spiffe';
import { asError } from '@keybound/verify/internal';
import type { Rotator } from './rotator.js';
import { labelsOf } from './tokens/held-token.js';
import { tokenRequest, type TokenRequest } from './tokens/token-request.js';

// One file for the key and the chain, so that no crash can part them.
const CREDENTIAL = 'credentialbundle.pem';
const TOKENS = 'tokens.json';
const FORMAT = 1;

interface TokensFile {
  readonly format: number;
  /** That of the certificate to which they are bound. */
  readonly thumbprint: string;
  readonly tokens: readonly { readonly audience: string; readonly scopes: string[]; readonly token: string }[];
}

/** A workload's part of a state folder: its tokens and, if the key is this process's own, its certificate and key. */
export class IdentityStore {
  // Private at run time too, so that logging this prints no key or token.
  #credential: Credential | undefined;
  #saved: { readonly thumbprint: string; readonly tokens: { request: TokenRequest; token: string }[] } | undefined;
  private rotator: Rotator | undefined;

  private constructor(
    private readonly state: StateFolder,
    private readonly keepsKey: boolean,
  ) {}

  /** Damaged tokens are only reported. A damaged key stops the start, which would otherwise spend a join token over it. */
  static async load(state: StateFolder, keepsKey: boolean, onError: (error: unknown) => void): Promise<IdentityStore> {
    const store = new IdentityStore(state, keepsKey);
    if (keepsKey) await store.readCredential();
    await store.readTokens().catch(onError);
    return store;
  }

  /** What an earlier run held. */
  get credential(): Credential | undefined {
    return this.#credential;
  }

  /** Saves a certificate that cannot be used yet, but is the workload's only proof. */
  async keepWaiting(credential: Credential): Promise<void> {
    this.#credential = credential;
    await this.state.update();
  }

  /**
   * Gives the rotator the saved tokens that it can use, and from then on saves what it has.
   * @returns What the other saved tokens were for, as far as they had not expired.
   */
  follow(rotator: Rotator, { bundle, tokenKeys }: Trust): TokenRequest[] {
    const { credential, tokens } = rotator.current;
    const unusable: TokenRequest[] = [];
    for (const { request, token } of this.#saved?.tokens ?? []) {
      const { keyId, dated } = labelsOf(token);
      const hasKey =
        !request.audience.trustDomain.equals(bundle.trustDomain) || tokenKeys.some(({ kid }) => kid === keyId);
      if (hasKey && this.#saved?.thumbprint === credential.svid.thumbprint) tokens.restore(request, token);
      else if (rotator.clock.now() < dated.until) unusable.push(request);
    }
    this.#saved = undefined;
    this.rotator = rotator;
    rotator.onChange(() => void this.state.update());
    return unusable;
  }

  files(): StateFile[] {
    const current = this.rotator?.current;
    const credential = current?.credential ?? this.#credential;
    const files: StateFile[] = [];
    if (credential && this.keepsKey) {
      files.push({
        name: CREDENTIAL,
        contents: privateKeyToPem(credential.privateKey) + certificatesToPem(credential.svid.chain),
      });
    }
    if (!current) return files;
    const tokens = current.tokens.savable.map(({ request: { audience, scopes }, token }) => {
      return { audience: audience.toString(), scopes: [...scopes], token };
    });
    const file: TokensFile = { format: FORMAT, thumbprint: current.credential.svid.thumbprint, tokens };
    return [...files, { name: TOKENS, contents: `${JSON.stringify(file)}\n` }];
  }

  private async readCredential(): Promise<void> {
    const path = join(this.state.path, CREDENTIAL);
    try {
      const text = await this.state.read(CREDENTIAL);
      if (text !== undefined)
        this.#credential = credentialOf(X509Svid.parse(parseCertificates(text, path)), parsePrivateKey(text, path));
    } catch (cause) {
      const advice = `to start afresh, empty ${this.state.path}, and give a new join token if this workload joins with one`;
      throw new FileError('not_text', `${asError(cause).message}; ${advice}`, { cause });
    }
  }

  private async readTokens(): Promise<void> {
    const text = await this.state.read(TOKENS);
    if (text === undefined) return;
    try {
      const { format, thumbprint, tokens } = JSON.parse(text) as TokensFile;
      if (format !== FORMAT || tokens.some(({ token }) => typeof token !== 'string'))
        throw new TypeError('unknown format');
      const parsed = tokens.map(({ audience, scopes, token }) => {
        return { request: tokenRequest(audience, scopes.length > 0 ? { scopes } : {}), token };
      });
      this.#saved = { thumbprint, tokens: parsed };
    } catch {
      // Without the cause, which may quote a token.
      throw new FileError(
        'not_text',
        `${join(this.state.path, TOKENS)} is damaged, or is from a later release, and is left unused`,
      );
    }
  }
}
