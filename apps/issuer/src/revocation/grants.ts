import type { ListGrantsRequest, ListGrantsResponse, UserGrant } from '@keybound/protocol';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { MoreThan, type FindOptionsWhere } from 'typeorm';
import { ResourceIndex } from '../policy/resource-index.js';
import { Database } from '../storage/database.js';
import { loginTable, type LoginRow } from '../storage/login-table.js';

/** What is read here of oidc-provider's record of a grant. */
interface Payload {
  readonly iat?: number;
  /** The scopes at each audience, with spaces between. */
  readonly resources?: Readonly<Record<string, string>>;
}

const PAGE = 100;

/** What users have allowed clients, for administrators to read. It works whether or not login is on. */
@Injectable()
export class Grants {
  constructor(
    private readonly database: Database,
    private readonly resources: ResourceIndex,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  async list({ user, client, pageToken }: ListGrantsRequest): Promise<ListGrantsResponse> {
    const rows = await this.find({
      hash: MoreThan(pageToken),
      ...(user !== undefined && { subject: user }),
      ...(client !== undefined && { clientId: client }),
    });
    const inForce = rows.filter(({ clientId, lineage }) => lineage === this.resources.lineageOfClient(clientId ?? ''));
    return { grants: inForce.map(grantOf), nextPageToken: rows[PAGE - 1]?.hash ?? '' };
  }

  async hasAny(where: { subject: string } | { grantId: string }): Promise<boolean> {
    return (await this.find(where)).length > 0;
  }

  private find(conditions: FindOptionsWhere<LoginRow>): Promise<LoginRow[]> {
    const where = { ...conditions, model: 'Grant', expiresAt: MoreThan(this.clock.now()) };
    return this.database.transaction((manager) =>
      manager.find(loginTable, { where, order: { hash: 'ASC' }, take: PAGE }),
    );
  }
}

function grantOf({ grantId, subject, clientId, payload, expiresAt }: LoginRow): UserGrant {
  const { iat = 0, resources = {} } = JSON.parse(payload) as Payload;
  return {
    id: grantId ?? '',
    user: subject ?? '',
    client: clientId ?? '',
    services: Object.entries(resources).map(([audience, scope]) => ({ audience, scopes: scope.split(' ') })),
    createdAt: iat,
    expiresAt: Math.floor(expiresAt / SECOND),
  };
}
