import { asError, refuseUnknownOptions } from '@keybound/verify/internal';
import { invalidOptions } from './identity-error.js';
import type { IdentityOptions } from './options.js';
import { tokenRequest, type TokenRequest } from './tokens/token-request.js';

const MAX_PREFETCHED = 100;

/** The `prefetch` option or, without it, the `ID scope scope,ID` of its variable. */
export function resolvePrefetch(option: IdentityOptions['prefetch'], variable = ''): TokenRequest[] {
  try {
    const entries: unknown = option ?? entriesIn(variable);
    if (!Array.isArray(entries) || entries.length > MAX_PREFETCHED) {
      throw new TypeError(`it must be a list of up to ${MAX_PREFETCHED} audiences`);
    }
    return (entries as NonNullable<typeof option>).map(requestOf);
  } catch (error) {
    throw invalidOptions(`${option === undefined ? 'KEYBOUND_PREFETCH' : 'prefetch'}: ${asError(error).message}`);
  }
}

function entriesIn(variable: string): { audience: string; scopes?: string[] }[] {
  const entries = variable.split(',').filter((entry) => entry.trim() !== '');
  return entries.map((entry) => {
    const [audience = '', ...scopes] = entry.trim().split(/\s+/);
    return scopes.length > 0 ? { audience, scopes } : { audience };
  });
}

function requestOf(entry: NonNullable<IdentityOptions['prefetch']>[number]): TokenRequest {
  if (typeof entry !== 'object' || !('audience' in entry)) return tokenRequest(entry);
  refuseUnknownOptions(entry, ['audience', 'scopes', 'dpop']);
  const { audience, ...options } = entry;
  return tokenRequest(audience, options);
}
