import type { ServerUnaryCall } from '@grpc/grpc-js';
import { TokenServiceService, type IssueTokenRequest, type IssueTokenResponse } from '@keybound/protocol';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { requestOf } from '@keybound/verify/internal';
import { Inject, Injectable } from '@nestjs/common';
import { DpopProofs } from '../dpop/dpop-proofs.js';
import { Audiences } from '../policy/audiences.js';
import { requireSvid, type Caller } from '../request/caller.js';
import { GrpcRouter } from '../transport/grpc-router.js';
import { AccessTokens } from './access-tokens.js';
import { bindingOf, tokenTypeOf } from './binding.js';
import { orAllScopes } from './decide-token.js';
import { SubjectTokens } from './subject-tokens.js';
import { certifiedClient } from './token-client.js';

@Injectable()
export class TokenRpc {
  constructor(
    private readonly tokens: AccessTokens,
    private readonly subjectTokens: SubjectTokens,
    private readonly audiences: Audiences,
    private readonly proofs: DpopProofs,
    router: GrpcRouter,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    router.unary(TokenServiceService.issueToken, (_, caller, call) => this.grant(call, caller));
    router.unary(TokenServiceService.exchangeToken, ({ subjectToken }, caller, call) =>
      this.grant(call, caller, subjectToken),
    );
  }

  private async grant(
    call: ServerUnaryCall<IssueTokenRequest, IssueTokenResponse>,
    caller: Caller,
    subjectToken?: string,
  ): Promise<IssueTokenResponse> {
    const client = requireSvid(caller);
    const binding = bindingOf(client, await this.proofs.keyOf(requestOf(call, call.getPath(), call.metadata)));
    const delegation =
      subjectToken === undefined ? undefined : await this.subjectTokens.accept(subjectToken, client.svid.id);
    const audience = this.audiences.resolve('audience', call.request.audience);
    const { token, scopes, exp } = this.tokens.issue(
      certifiedClient(client),
      binding,
      audience,
      orAllScopes(call.request.scopes),
      delegation,
    );
    const expiresInSeconds = Math.max(Math.floor(exp - this.clock.now() / SECOND), 0);
    return { accessToken: token, tokenType: tokenTypeOf(binding), scopes: [...scopes], expiresInSeconds };
  }
}
