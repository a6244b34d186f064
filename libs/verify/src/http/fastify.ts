import { rememberedCaller, type Caller } from '../caller.js';
import type { IncomingRequest } from '../request.js';
import { validateRequirements, validateVerifier, type Requirements } from '../requirements.js';
import { refusalFor } from '../verification-error.js';
import type { Verifier } from '../verifier.js';
import { refusalHeaders, type HeaderSource } from './refusal.js';
import { admit } from './stacked-guards.js';

interface FastifyRequest {
  readonly raw: IncomingRequest;
}

interface FastifyReply extends HeaderSource {
  code(status: number): unknown;
  headers(values: Record<string, string>): unknown;
  send(body: unknown): unknown;
}

/** An `onRequest` hook for one route or a whole instance. It runs before the body is read. */
export function requireToken(
  verifier: Verifier,
  requirements: Requirements = {},
): (request: FastifyRequest, reply: FastifyReply, done: () => void) => void {
  validateVerifier(verifier);
  validateRequirements(requirements);
  // Not an async hook: after one of those, Fastify runs the handler unless the refusal has been sent in full.
  return ({ raw }, reply, done) => {
    void admit(verifier, raw, requirements).then(
      () => done(),
      (error: unknown) => refuse(reply, error),
    );
  };
}

/** Who made the request. Throws unless {@link requireToken} has admitted it. */
export function callerOf(request: FastifyRequest): Caller {
  return rememberedCaller(request.raw);
}

function refuse(reply: FastifyReply, error: unknown): void {
  const refusal = refusalFor(error);
  reply.code(refusal.httpStatus);
  reply.headers(refusalHeaders(refusal, reply));
  reply.send(JSON.stringify(refusal));
}
