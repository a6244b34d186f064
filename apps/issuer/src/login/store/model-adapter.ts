import { DAY, SECOND, type Clock } from '@keybound/timing';
import { errors, type Adapter, type AdapterPayload } from 'oidc-provider';
import { MoreThan, type FindOptionsWhere } from 'typeorm';
import type { ResourceIndex } from '../../policy/resource-index.js';
import type { Database } from '../../storage/database.js';
import { loginTable, type LoginRow } from '../../storage/login-table.js';
import type { Progress } from '../sign-in/flow.js';
import { decodePayload, encodePayload, hashOf } from './payloads.js';

// Saving again neither revives what has been consumed nor hands it to a later client of the same name.
const CHANGEABLE = ['payload', 'subject', 'grant_id', 'session_uid', 'expires_at'];
const DEFAULT_SECONDS = DAY / SECOND;

/** Stores one of oidc-provider's models. */
export class ModelAdapter implements Adapter {
  constructor(
    protected readonly model: string,
    protected readonly database: Database,
    private readonly resources: ResourceIndex,
    private readonly clock: Clock,
  ) {}

  async upsert(id: string, payload: AdapterPayload, expiresIn = DEFAULT_SECONDS): Promise<void> {
    const row = this.rowOf(id, payload, expiresIn);
    await this.database.transaction((manager) =>
      manager.createQueryBuilder().insert().into(loginTable).values(row).orUpdate(CHANGEABLE, ['hash']).execute(),
    );
  }

  async find(id: string): Promise<AdapterPayload | undefined> {
    const row = await this.findRow({ hash: hashOf(this.model, id) });
    if (!row) return undefined;
    const payload = decodePayload(this.model, id, row.payload);
    return row.consumedAt === 0 ? payload : { ...payload, consumed: Math.floor(row.consumedAt / SECOND) };
  }

  /** The session comes without its ID, which oidc-provider does not need here: it only reads. */
  async findByUid(sessionUid: string): Promise<AdapterPayload | undefined> {
    const row = await this.findRow({ model: 'Session', sessionUid });
    return row && (JSON.parse(row.payload) as AdapterPayload);
  }

  findByUserCode(): Promise<undefined> {
    return Promise.reject(new Error('the device flow is not offered'));
  }

  /** oidc-provider has already seen it unused, but so may another request have. Only one of them changes the row. */
  async consume(id: string): Promise<void> {
    const unused = { hash: hashOf(this.model, id), consumedAt: 0 };
    const { affected } = await this.database.transaction((manager) =>
      manager.update(loginTable, unused, { consumedAt: this.clock.now() }),
    );
    if (affected === 1) return;
    if (this.model === 'PushedAuthorizationRequest') throw new errors.InvalidRequestUri('request_uri was already used');
    throw new errors.InvalidGrant(`${this.model} already consumed`);
  }

  async destroy(id: string): Promise<void> {
    await this.database.transaction((manager) => manager.delete(loginTable, { hash: hashOf(this.model, id) }));
  }

  async revokeByGrantId(grantId: string): Promise<void> {
    await this.database.transaction((manager) => manager.delete(loginTable, { model: this.model, grantId }));
  }

  protected rowOf(id: string, payload: AdapterPayload, expiresIn: number): LoginRow {
    const { model } = this;
    const named = this.clientOf(payload);
    const clientId = typeof named === 'string' ? named : null;
    return {
      hash: hashOf(model, id),
      model,
      payload: encodePayload(model, id, payload),
      subject: userOf(payload) ?? null,
      grantId: model === 'Grant' ? id : (payload.grantId ?? null),
      sessionUid: model === 'Session' ? (payload.uid ?? null) : null,
      clientId,
      lineage: clientId === null ? null : (this.resources.lineageOfClient(clientId) ?? null),
      consumedAt: 0,
      expiresAt: this.clock.now() + Math.ceil(expiresIn * SECOND),
    };
  }

  /** The OAuthClient with which the record ends, if it has one. */
  protected clientOf({ clientId, params }: AdapterPayload): unknown {
    return clientId ?? params?.client_id;
  }

  private async findRow(where: FindOptionsWhere<LoginRow>): Promise<LoginRow | undefined> {
    const row = await this.database.transaction((manager) =>
      manager.findOneBy(loginTable, { ...where, expiresAt: MoreThan(this.clock.now()) }),
    );
    if (!row) return undefined;
    return row.clientId === null || row.lineage === this.resources.lineageOfClient(row.clientId) ? row : undefined;
  }
}

// A consent page that is still open is as good as a session, so revoking its user must find it too.
function userOf({ accountId, result, lastSubmission }: AdapterPayload): string | undefined {
  const progress = lastSubmission?.progress as Progress | undefined;
  return accountId ?? result?.login?.accountId ?? progress?.signedIn?.user.accountId;
}
