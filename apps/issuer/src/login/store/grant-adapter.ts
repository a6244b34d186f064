import type { Clock } from '@keybound/timing';
import type { AdapterPayload } from 'oidc-provider';
import { Not } from 'typeorm';
import type { ResourceIndex } from '../../policy/resource-index.js';
import type { Revoker } from '../../revocation/revoker.js';
import type { Database } from '../../storage/database.js';
import { loginTable } from '../../storage/login-table.js';
import { ModelAdapter } from './model-adapter.js';

// Every sign-in is a grant, kept for weeks, and a ban of its user puts each of them on the feed.
const MAX_PER_USER_AND_CLIENT = 100;

/** oidc-provider destroys a grant when its client revokes a refresh token, or a code comes twice. Verifiers are told. */
export class GrantAdapter extends ModelAdapter {
  constructor(
    database: Database,
    resources: ResourceIndex,
    clock: Clock,
    private readonly revoker: Revoker,
  ) {
    super('Grant', database, resources, clock);
  }

  /** The user's oldest grants to this client end, if that is needed to make room. */
  override async upsert(id: string, payload: AdapterPayload, expiresIn?: number): Promise<void> {
    const { accountId: subject = '', clientId = '' } = payload;
    const where = { model: 'Grant', subject, clientId, grantId: Not(id) };
    const others = await this.database.transaction((manager) =>
      manager.find(loginTable, { select: { hash: true, grantId: true }, where, order: { expiresAt: 'DESC' } }),
    );
    for (const { grantId } of others.slice(MAX_PER_USER_AND_CLIENT - 1)) await this.destroy(grantId ?? '');
    await super.upsert(id, payload, expiresIn);
  }

  override async destroy(id: string): Promise<void> {
    const grant = await this.find(id);
    try {
      if (grant) await this.revoker.revokeOwnGrant(grant.accountId ?? '', id);
    } finally {
      await this.database.transaction((manager) => manager.delete(loginTable, { grantId: id }));
    }
  }
}
