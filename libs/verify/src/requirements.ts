import { SCOPE_CHARACTER } from '@keybound/spiffe';
import { refuseUnknownOptions } from './unknown-options.js';

/** What a route asks of a token, beyond the checks that always run. */
export interface Requirements {
  /** The token must have every one. */
  readonly scopes?: readonly string[];
}

const SCOPE = new RegExp(`^${SCOPE_CHARACTER}+$`);

/** For adapters, so that a mistake stops the service from starting and not its first request. */
export function validateRequirements(requirements: Requirements): void {
  validateScopes(scopesIn(requirements));
}

/** Only leaving `scopes` out asks for none. A `null` or an empty string is what a setting that went missing gives. */
export function scopesIn(requirements: Requirements): readonly string[] {
  requireMapping(requirements, "the requirements must be an object, such as { scopes: ['payments.read'] }");
  refuseUnknownOptions(requirements, ['scopes']);
  const { scopes = [] } = requirements;
  if (!Array.isArray(scopes)) throw notScopes();
  return scopes as readonly string[];
}

/** A promise, a function, a `Map` or an empty string has no members, and would pass for rules that require nothing. */
export function requireMapping(value: unknown, problem: string): void {
  if (Object.prototype.toString.call(value) !== '[object Object]') throw new TypeError(problem);
}

/** Likewise: an identity or a promise in a verifier's place would end the process at its first request. */
export function validateVerifier(verifier: { readonly verify?: unknown } | undefined): void {
  if (typeof verifier?.verify !== 'function') {
    throw new TypeError('the first argument must be a verifier: identity.verifier, or await createVerifier(...)');
  }
}

export function validateScopes(scopes: unknown): void {
  const isName = (scope: unknown) => typeof scope === 'string' && SCOPE.test(scope);
  if (!Array.isArray(scopes) || !Array.from(scopes).every(isName)) throw notScopes();
}

function notScopes(): TypeError {
  return new TypeError("scopes must be a list of names without spaces or quotes, such as ['payments.read']");
}
