import { status } from '@grpc/grpc-js';
import { digestsOfSvid, type Trust } from '@keybound/protocol';
import type { FetchTokenRequest, FetchTokenResponse } from '@keybound/protocol/workload-api';
import { tokenRequest, type Generation } from '@keybound/sdk/internal';
import type { AgentState } from './agent-state.js';
import { Refusal } from './refusal.js';

// A certificate is renewed at half its life, so two or three are valid at once.
const MAX_CERTIFICATES = 4;
const THUMBPRINT = /^[\w-]{43}$/;

type Holder = Pick<Generation, 'credential' | 'tokens'>;

/**
 * A caller learns of a rotation a moment after the agent, and keeps its connections for longer still. So it can name
 * the certificate that it presents, and is always told which one the token is for.
 */
export function boundTokens(state: AgentState): (request: FetchTokenRequest) => Promise<FetchTokenResponse> {
  let recent: Holder[] = [];
  let knownKeys: Trust['tokenKeys'] = [];
  state.onChange(() => {
    const { rotator, feed } = state.rotation;
    const { credential, tokens } = rotator.current;
    const earlier = recent.filter((other) => other.credential !== credential);
    // The rotator looks after the current certificate's tokens only.
    for (const holder of earlier) {
      holder.tokens.dropRevoked(feed.revocations);
      holder.tokens.dropSignedBy(
        knownKeys.filter((key) => !feed.current?.tokenKeys.some(({ kid }) => kid === key.kid)),
      );
    }
    knownKeys = feed.current?.tokenKeys ?? [];
    recent = [{ credential, tokens }, ...earlier].slice(0, MAX_CERTIFICATES);
  });

  const holderOf = (thumbprint: string): Holder => {
    const { current, rotation } = state;
    if (thumbprint === '') return current;
    if (!THUMBPRINT.test(thumbprint)) {
      const form = "the SHA-256 of the leaf's DER, in base64url without padding";
      throw new Refusal(status.INVALID_ARGUMENT, `certificate_thumbprint must be ${form}`);
    }
    const named = recent.find(({ credential }) => credential.svid.thumbprint === thumbprint);
    const svid = named?.credential.svid;
    const isUsable = svid && rotation.rotator.clock.now() < svid.notAfter;
    if (isUsable && !rotation.feed.revocations.hasAny(digestsOfSvid(svid))) return named;
    const advice = 'fetch the current SVID, and connect again with it';
    throw new Refusal(status.FAILED_PRECONDITION, `the agent has no valid certificate with that thumbprint; ${advice}`);
  };

  return async (request) => {
    const wanted = parse(request);
    const { credential, tokens } = holderOf(request.certificateThumbprint);
    const accessToken = await tokens.get(wanted);
    return { accessToken, certificateThumbprint: credential.svid.thumbprint, expiresAt: expiryOf(accessToken) };
  };
}

function parse({ audience, scopes }: FetchTokenRequest) {
  try {
    // Protobuf cannot tell an empty list from one that was left out.
    return tokenRequest(audience, scopes.length > 0 ? { scopes } : {});
  } catch (error) {
    throw new Refusal(status.INVALID_ARGUMENT, `check the audience and scopes: ${(error as Error).message}`);
  }
}

// The token is straight from the issuer, and nothing is granted on the strength of this.
function expiryOf(token: string): number {
  const [, claims = ''] = token.split('.');
  return (JSON.parse(Buffer.from(claims, 'base64url').toString()) as { exp: number }).exp;
}
