import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import type { Adapter } from 'oidc-provider';
import { ResourceIndex } from '../../policy/resource-index.js';
import { Revoker } from '../../revocation/revoker.js';
import { Database } from '../../storage/database.js';
import { GrantAdapter } from './grant-adapter.js';
import { ModelAdapter } from './model-adapter.js';
import { RedeemableAdapter } from './redeemable-adapter.js';
import { ReplayAdapter } from './replay-adapter.js';
import { RequestAdapter } from './request-adapter.js';

/** oidc-provider's state, in the issuer's database. If that fails, an adapter rejects with an `unavailable` refusal. */
@Injectable()
export class LoginStore {
  constructor(
    private readonly database: Database,
    private readonly resources: ResourceIndex,
    private readonly revoker: Revoker,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  /** For any model but `Client`: those are resources, and come from `Policy`. */
  adapterFor(model: string): Adapter {
    const parts = [this.database, this.resources, this.clock] as const;
    if (model === 'Grant') return new GrantAdapter(...parts, this.revoker);
    if (model === 'AuthorizationCode' || model === 'RefreshToken') {
      return new RedeemableAdapter(model, ...parts, this.adapterFor('Grant'));
    }
    if (model === 'PushedAuthorizationRequest') return new RequestAdapter(model, ...parts);
    return new (model === 'ReplayDetection' ? ReplayAdapter : ModelAdapter)(model, ...parts);
  }
}
