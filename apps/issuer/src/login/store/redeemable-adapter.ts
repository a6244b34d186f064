import type { Clock } from '@keybound/timing';
import { errors, type Adapter } from 'oidc-provider';
import type { ResourceIndex } from '../../policy/resource-index.js';
import type { Database } from '../../storage/database.js';
import { loginTable } from '../../storage/login-table.js';
import { ModelAdapter } from './model-adapter.js';
import { hashOf } from './payloads.js';

/**
 * Stores what a client redeems for tokens. One that is consumed twice has been copied, and its grant ends (RFC 6749
 * section 4.1.2). oidc-provider sees to that only if the first use was on record when the second was looked up.
 */
export class RedeemableAdapter extends ModelAdapter {
  constructor(
    model: string,
    database: Database,
    resources: ResourceIndex,
    clock: Clock,
    private readonly grants: Adapter,
  ) {
    super(model, database, resources, clock);
  }

  override async consume(id: string): Promise<void> {
    try {
      await super.consume(id);
    } catch (error) {
      if (error instanceof errors.InvalidGrant) await this.endGrantOf(id);
      throw error;
    }
  }

  // Not through `find`, which misses a record that has expired since the request read it.
  private async endGrantOf(id: string): Promise<void> {
    const row = await this.database.transaction((manager) =>
      manager.findOneBy(loginTable, { hash: hashOf(this.model, id) }),
    );
    if (row?.grantId) await this.grants.destroy(row.grantId);
  }
}
