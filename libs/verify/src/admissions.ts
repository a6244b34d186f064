import { narrowClaims, UNCHANGED, type PolicyList, type Standing } from '@keybound/protocol';
import type { AccessToken } from './access-token.js';
import { rememberToken, type Caller } from './caller.js';

/** On what terms a caller was let in. */
export interface Admission {
  readonly token: AccessToken;
  readonly requiredScopes: readonly string[];
}

/** A token's callers under one standing, by the scopes that were required of each. */
interface Callers {
  readonly standing: Standing;
  readonly byScopes: Map<string, Caller>;
}

// An application may work its requirements out for each request.
const MAX_CALLERS_PER_TOKEN = 64;

/**
 * Makes the callers that a verifier returns. A caller has only the scopes that policy still gives, and is tied to those
 * that its request needed, so that its work ends when one of them is withdrawn and goes on when another is.
 */
export class Admissions {
  private readonly byToken = new WeakMap<AccessToken, Callers>();
  private readonly byCaller = new WeakMap<Caller, Admission>();

  constructor(private readonly policy: PolicyList) {}

  /** Keybound's policy has no say in an outside issuer's tokens. */
  standingOf({ key, caller }: AccessToken): Standing {
    return key.outside ? UNCHANGED : this.policy.standingOf(caller.claims);
  }

  admit(token: AccessToken, jwt: string, requiredScopes: readonly string[]): Caller {
    const standing = this.standingOf(token);
    let callers = this.byToken.get(token);
    if (callers?.standing !== standing || callers.byScopes.size >= MAX_CALLERS_PER_TOKEN) {
      this.byToken.set(token, (callers = { standing, byScopes: new Map() }));
    }
    const key = requiredScopes.join(' ');
    let caller = callers.byScopes.get(key);
    if (!caller) {
      callers.byScopes.set(key, (caller = narrowed(token.caller, standing)));
      this.byCaller.set(caller, { token, requiredScopes: [...requiredScopes] });
      rememberToken(caller, jwt);
    }
    return caller;
  }

  of(caller: Caller): Admission | undefined {
    return this.byCaller.get(caller);
  }
}

function narrowed(caller: Caller, standing: Standing): Caller {
  const scopes = Object.freeze(caller.scopes.filter((scope) => !standing.lostScopes.includes(scope)));
  return Object.freeze({ ...caller, scopes, claims: Object.freeze(narrowClaims(caller.claims, standing)) });
}
