import { rememberCaller } from '../caller.js';
import type { IncomingRequest } from '../request.js';
import type { Requirements } from '../requirements.js';
import type { Verifier } from '../verifier.js';

const required = new WeakMap<IncomingRequest, readonly string[]>();

/**
 * Verifies a request and remembers its caller. An application and its route can each have a guard, and the last caller is
 * the one that gets watched. So it is verified with the scopes of all, and its work ends when any of them is withdrawn.
 */
export async function admit(verifier: Verifier, request: IncomingRequest, requirements: Requirements): Promise<void> {
  const earlier = required.get(request);
  const all = earlier ? { scopes: [...new Set([...earlier, ...(requirements.scopes ?? [])])] } : requirements;
  rememberCaller(request, await verifier.verify(request, all));
  if (all.scopes?.length) required.set(request, all.scopes);
}
