import { eventually, type TestIssuer } from '@keybound/testing';
import { createVerifier, VerificationError, type IncomingRequest, type Verifier } from '@keybound/verify';

export const VERIFIERS = 1000;

/** Fills `verifiers`, each with a connection of its own. */
export async function connectVerifiers(verifiers: Verifier[], issuer: TestIssuer, audience: string): Promise<void> {
  const options = { issuer: issuer.address, trustBundle: issuer.trustBundle, audience };
  while (verifiers.length < VERIFIERS) {
    verifiers.push(...(await Promise.all(Array.from({ length: 20 }, () => createVerifier(options)))));
  }
  await eventually(() => {
    if (!verifiers.every(({ ready }) => ready)) throw new Error('not every verifier has reached the issuer');
  });
}

/** Admits the request. `refusedAt` is when the verifier has ended the work that it began, and refused it anew. */
export async function watchFor(
  verifier: Verifier,
  request: IncomingRequest,
  code: VerificationError['code'],
  scopes: string[] = [],
): Promise<{ refusedAt: Promise<number> }> {
  const caller = await verifier.verify(request, { scopes });
  const refusedAt = new Promise((resolve) => verifier.watch(caller, resolve)).then(async () => {
    const outcome = await verifier.verify(request, { scopes }).catch((error: unknown) => error);
    if (outcome instanceof VerificationError && outcome.code === code) return performance.now();
    throw new Error(`a verifier did not refuse the token as ${code}`);
  });
  return { refusedAt };
}
