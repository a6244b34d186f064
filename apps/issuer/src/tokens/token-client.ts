import type { SpiffeId } from '@keybound/spiffe';
import type { Caller, SvidCaller } from '../request/caller.js';

/** Who asks for a token, whichever kind of SVID it has authenticated with. */
export interface TokenClient {
  readonly id: SpiffeId;
  /** For audit lines. */
  readonly caller: Caller;
  /** That of its certificate, or of the one that its JWT-SVID was minted for. Another domain's JWT-SVID has none. */
  readonly serial: string | undefined;
  /** When its SVID expires. */
  readonly validUntil: number;
  /** The `jti` of its JWT-SVID. */
  readonly assertionJti?: string | undefined;
}

/** What a user has allowed an OAuthClient. */
export interface UserGrant {
  readonly client: string;
  /** `<upstream issuer URL>#<upstream sub>`. */
  readonly user: string;
  readonly grantId: string;
  /** Names the certificate that the token was asked for with, so that revoking it, or banning its ID, ends the token. */
  readonly certificate?: { readonly cert_serial: string; readonly cert_id_hash: string | undefined } | undefined;
  /** For audit lines. */
  readonly caller: Caller;
  /** When the grant ends, or the certificate that the token is to be bound to. */
  readonly validUntil: number;
}

export function certifiedClient(caller: SvidCaller): TokenClient {
  return { id: caller.svid.id, caller, serial: caller.svid.serial, validUntil: caller.validUntil };
}
