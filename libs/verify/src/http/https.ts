import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Caller } from '../caller.js';
import type { IncomingRequest } from '../request.js';
import { validateRequirements, validateVerifier, type Requirements } from '../requirements.js';
import type { Verifier } from '../verifier.js';
import { sendRefusal, type OutgoingResponse } from './refusal.js';

/** Wraps a request handler of `node:https` or `node:http2`, which then runs only for a verified caller. */
export function requireToken<
  Request extends IncomingRequest = IncomingMessage,
  Response extends OutgoingResponse = ServerResponse,
>(
  verifier: Verifier,
  requirements: Requirements,
  handler: (request: Request, response: Response, caller: Caller) => unknown,
): (request: Request, response: Response) => void {
  validateVerifier(verifier);
  if (typeof handler !== 'function') {
    throw new TypeError(
      'the handler comes third: requireToken(verifier, { scopes }, handler), with {} for any valid token',
    );
  }
  validateRequirements(requirements);
  return (request, response) => {
    void verifier.verify(request, requirements).then(
      (caller) => handler(request, response, caller),
      (error: unknown) => sendRefusal(response, error),
    );
  };
}
