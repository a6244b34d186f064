import { outsidePartiesOf } from '@keybound/protocol';
import { SECOND, type Clock } from '@keybound/timing';
import * as client from 'openid-client';
import { Refusal } from '../../refusal.js';
import type { UpstreamClient } from './upstream-client.js';
import { describeUpstreamFailure, isOutage } from './upstream-failure.js';

/** One trip to the upstream provider: what its answer must match. */
export interface Attempt {
  readonly state: string;
  readonly nonce: string;
  readonly codeVerifier: string;
  /** The earliest `auth_time` that the client accepts, if it cares. */
  readonly signedInSince?: number | undefined;
}

export interface User {
  /** `<upstream issuer URL>#<upstream sub>`, which no SPIFFE ID can be. */
  readonly accountId: string;
  /** For the user's own eyes, and never put in a token. */
  readonly label: string;
  readonly authTime: number;
}

/** What a client may say about the sign-in (OpenID Connect Core, section 3.1.2.1). */
export interface Wishes {
  readonly prompt?: string;
  readonly max_age?: string;
  readonly login_hint?: string;
}

const CLOCK_TOLERANCE_SECONDS = 30;

/** The code flow with the upstream provider. */
export class Upstream {
  constructor(
    private readonly upstream: UpstreamClient,
    private readonly callbackUrl: () => string,
    private readonly clock: Clock,
  ) {}

  async begin(state: string, wishes: Wishes): Promise<{ url: URL; attempt: Attempt }> {
    const isForced = wishes.prompt?.split(' ').includes('login');
    // Only max_age obliges the provider to report auth_time, without which prompt=login could not be checked.
    const maxAge = isForced ? '0' : wishes.max_age;
    const attempt = {
      state,
      nonce: client.randomNonce(),
      codeVerifier: client.randomPKCECodeVerifier(),
      signedInSince: maxAge === undefined ? undefined : this.epochSeconds() - Number(maxAge),
    };
    const codeChallenge = await client.calculatePKCECodeChallenge(attempt.codeVerifier);
    const url = await this.ask((configuration) =>
      client.buildAuthorizationUrl(configuration, {
        redirect_uri: this.callbackUrl(),
        scope: configuration.serverMetadata().scopes_supported?.includes('email') ? 'openid email' : 'openid',
        state,
        nonce: attempt.nonce,
        code_challenge: codeChallenge,
        code_challenge_method: 'S256',
        ...(isForced && { prompt: 'login' }),
        ...(maxAge !== undefined && { max_age: maxAge }),
        ...(wishes.login_hint && { login_hint: wishes.login_hint }),
      }),
    );
    return { url, attempt };
  }

  /** Who signed in, or `undefined` if the user or the provider declined. */
  async finish(answer: URLSearchParams, attempt: Attempt): Promise<User | undefined> {
    const claims = await this.ask(async (configuration) => {
      const url = new URL(`${this.callbackUrl()}?${answer.toString()}`);
      const { state: expectedState, nonce: expectedNonce, codeVerifier: pkceCodeVerifier } = attempt;
      try {
        const checks = { expectedState, expectedNonce, pkceCodeVerifier, idTokenExpected: true };
        return (await client.authorizationCodeGrant(configuration, url, checks)).claims();
      } catch (error) {
        if (error instanceof client.AuthorizationResponseError && error.error === 'access_denied') return undefined;
        throw error;
      }
    });
    return claims && this.userOf(claims, attempt);
  }

  private userOf(claims: client.IDToken, { signedInSince }: Attempt): User {
    const { sub, email, auth_time: authTime } = claims;
    const accountId = outsidePartiesOf(this.upstream.issuer, { sub, client_id: sub })?.subject;
    if (accountId === undefined) {
      const rule = 'a "sub" must be 1 to 255 printable ASCII characters, and not a SPIFFE ID';
      throw new Refusal('not_permitted', `This account cannot be used here: ${rule}.`);
    }
    if (signedInSince !== undefined && (authTime ?? -Infinity) < signedInSince - CLOCK_TOLERANCE_SECONDS) {
      throw new Refusal(
        'invalid_proof',
        'The app needs a recent sign-in, and the sign-in service did not confirm one.',
      );
    }
    const label = typeof email === 'string' && email !== '' && email.length <= 254 ? email : sub;
    return { accountId, label, authTime: Math.floor(Math.min(authTime ?? Infinity, this.epochSeconds())) };
  }

  private async ask<T>(question: (configuration: client.Configuration) => T | Promise<T>): Promise<T> {
    let configuration: client.Configuration | undefined;
    try {
      configuration = await this.upstream.configuration();
      return await question(configuration);
    } catch (error) {
      this.upstream.doubt();
      const cause = new Error(
        `${this.upstream.issuer}: ${describeUpstreamFailure(error, configuration !== undefined)}`,
      );
      throw !configuration || isOutage(error)
        ? new Refusal('unavailable', 'The sign-in service cannot be reached just now.', { cause })
        : new Refusal('invalid_proof', 'The sign-in service did not confirm who you are.', { cause });
    }
  }

  private epochSeconds(): number {
    return Math.floor(this.clock.now() / SECOND);
  }
}
