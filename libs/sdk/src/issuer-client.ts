import type { MethodDefinition, ServiceError } from '@grpc/grpc-js';
import { IssuerError, type IssuerConnection } from '@keybound/protocol';
import { SpiffeId, type Credential } from '@keybound/spiffe';
import type { DpopKey } from './dpop/dpop-key.js';
import { GrpcProver } from './dpop/grpc-prover.js';

/** Makes the SDK's requests to one issuer, with a DPoP proof where one is wanted. */
export class IssuerClient {
  private readonly prover = new GrpcProver();

  constructor(private readonly connection: IssuerConnection) {}

  /**
   * @param credential What to present over mTLS, if anything.
   * @param dpop A key to prove as well.
   */
  call<Request, Response>(
    credential: Credential | undefined,
    method: MethodDefinition<Request, Response>,
    request: NoInfer<Request>,
    dpop?: DpopKey,
  ): Promise<Response> {
    const domain = this.connection.issuerDomain;
    const proof = dpop && domain && (() => this.prover.metadata(dpop, SpiffeId.ofIssuer(domain), method.path));
    const send = () => this.connection.call(credential, method, request, proof);
    return send().catch((error: unknown) => {
      const asksForNonce = error instanceof IssuerError && error.code === 'use_dpop_nonce';
      if (asksForNonce && this.prover.takeNonce(error.cause as ServiceError)) return send();
      throw error;
    });
  }
}

export function isRetryable(error: unknown): boolean {
  return error instanceof IssuerError && error.retryable;
}

export function isUnknownIdentity(error: unknown): boolean {
  return error instanceof IssuerError && error.code === 'unknown_identity';
}
