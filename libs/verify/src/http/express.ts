import { rememberedCaller, type Caller } from '../caller.js';
import type { IncomingRequest } from '../request.js';
import { validateRequirements, validateVerifier, type Requirements } from '../requirements.js';
import type { Verifier } from '../verifier.js';
import { sendRefusal, type OutgoingResponse } from './refusal.js';
import { admit } from './stacked-guards.js';

/** Express middleware that answers a refused request itself, and passes on the rest. */
export function requireToken(
  verifier: Verifier,
  requirements: Requirements = {},
): (request: IncomingRequest, response: OutgoingResponse, next: () => void) => void {
  validateVerifier(verifier);
  validateRequirements(requirements);
  return (request, response, next) => {
    void admit(verifier, request, requirements).then(
      () => next(),
      (error: unknown) => sendRefusal(response, error),
    );
  };
}

/** Who made the request. Throws unless {@link requireToken} has admitted it. */
export function callerOf(request: IncomingRequest): Caller {
  return rememberedCaller(request);
}
