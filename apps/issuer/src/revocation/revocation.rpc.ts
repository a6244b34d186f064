import { RevocationServiceService, type RevokeRequest } from '@keybound/protocol';
import { keyOf } from '@keybound/resources';
import { canonicalSerial, SpiffeId } from '@keybound/spiffe';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { nameOfGrantRevocation } from '../policy/ended-logins.js';
import { Policy } from '../policy/policy.js';
import { ResourceIndex } from '../policy/resource-index.js';
import type { Revocation } from '../policy/revocation-index.js';
import { shortHash } from '../policy/short-hash.js';
import { Refusal } from '../refusal.js';
import { spiffeIdField } from '../request/spiffe-id-field.js';
import { userField } from '../request/user-field.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { GrpcRouter } from '../transport/grpc-router.js';
import { Grants } from './grants.js';
import { Horizons } from './horizons.js';
import { Revoker } from './revoker.js';

interface Plan {
  readonly name: string;
  readonly spec: Revocation['spec'];
  readonly warning?: string | undefined;
}

const HEXADECIMAL = /^[0-9a-f]{1,42}$/;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const NAME = /^[\w.-]{0,253}$/;
const USE_ROTATION = `if the issuer's keys have leaked, run "keybound ca rotate --compromised"`;

/** What `keybound revoke` adds to applying a Revocation: a name, and a second look at the target. */
@Injectable()
export class RevocationRpc {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly policy: Policy,
    private readonly resources: ResourceIndex,
    private readonly horizons: Horizons,
    private readonly authority: Authority,
    private readonly grants: Grants,
    revoker: Revoker,
    router: GrpcRouter,
  ) {
    const forAdmins = router.guardedBy((caller) => policy.requireAdmin(caller));
    forAdmins(RevocationServiceService.revoke, async (request, caller) => {
      const { name, spec, warning } = await this.plan(request);
      return { name, created: await revoker.revoke(name, spec, caller), warnings: warning ? [warning] : [] };
    });
    forAdmins(RevocationServiceService.listGrants, (request) => {
      if (request.user !== undefined) userField('user', request.user);
      if (!NAME.test(request.client ?? ''))
        throw new Refusal('invalid_request', 'client: must be the name of an OAuthClient');
      if (!NAME.test(request.pageToken))
        throw new Refusal('invalid_request', 'page_token: is not one that the issuer gave');
      return grants.list(request);
    });
  }

  private plan({ target }: RevokeRequest): Plan | Promise<Plan> {
    switch (target?.$case) {
      case 'spiffeId':
        return this.planBan(spiffeIdField('spiffe_id', target.value));
      case 'serial':
        return this.planSerial(canonicalSerial(target.value));
      case 'jti':
        return this.planToken(target.value);
      case 'user':
        return this.planUser(userField('user', target.value));
      case 'grant':
        return this.planGrant(target.value);
      case undefined:
        throw new Refusal('invalid_request', 'target: give a spiffe_id, a serial, a jti, a user or a grant');
    }
  }

  private planBan(id: SpiffeId): Plan {
    const spiffeId = id.toString();
    const isForeign = !id.trustDomain.equals(this.settings.trustDomain);
    const isKnown = this.resources.identityOf(id) !== undefined || this.policy.isOperator(id);
    const doubt = isForeign ? 'is of another trust domain' : 'has no WorkloadIdentity';
    const warning = isKnown ? undefined : `${spiffeId} ${doubt}; check that it is the ID you meant`;
    return { name: `id-${shortHash(spiffeId)}`, spec: { spiffeId }, warning };
  }

  private async planSerial(serial: string): Promise<Plan> {
    if (!HEXADECIMAL.test(serial)) {
      throw new Refusal('invalid_request', `serial: must be hexadecimal, as "keybound inspect" or openssl prints it`);
    }
    const record = await this.horizons.lastOfLine(serial);
    const isIssuers = record?.spiffeId === SpiffeId.ofIssuer(this.settings.trustDomain).toString();
    if (isIssuers || this.authority.ring.keys.some(({ id }) => canonicalSerial(id) === serial)) {
      throw new Refusal('invalid_request', `serial: is that of the issuer or of one of its CAs; ${USE_ROTATION}`);
    }
    const warning = record
      ? undefined
      : 'no certificate with that serial is on record, so this stays until you delete it; check that it is the one you meant';
    return { name: `serial-${serial}`, spec: { serial }, warning };
  }

  private async planUser(user: string): Promise<Plan> {
    const name = `user-${shortHash(user)}`;
    const isKnown = this.isStored(name) || (await this.grants.hasAny({ subject: user }));
    const doubt = 'that user has no grant; check the name against "keybound grants"';
    return { name, spec: { user }, warning: isKnown ? undefined : doubt };
  }

  private async planGrant(grant: string): Promise<Plan> {
    const name = nameOfGrantRevocation(grant);
    const expiresAt = new Date(this.horizons.ofTokensIssuedBy(this.clock.now())).toISOString();
    const isKnown = this.isStored(name) || (NAME.test(grant) && (await this.grants.hasAny({ grantId: grant })));
    const doubt = 'no grant with that ID is in force; check it against "keybound grants"';
    return { name, spec: { grant, expiresAt }, warning: isKnown ? undefined : doubt };
  }

  private isStored(name: string): boolean {
    return this.resources.get(keyOf({ kind: 'Revocation', namespace: '', name })) !== undefined;
  }

  private planToken(jti: string): Plan {
    const expiresAt = new Date(this.horizons.ofTokensIssuedBy(this.clock.now())).toISOString();
    const warning = UUID.test(jti)
      ? undefined
      : "the IDs of this issuer's tokens are lower-case UUIDs, and that is not one";
    return { name: `jti-${shortHash(jti)}`, spec: { jti, expiresAt }, warning };
  }
}
