import { AdminServiceService as Admin, Change } from '@keybound/protocol';
import { isDerived, type Resource } from '@keybound/resources';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { JoinTokens } from '../attestation/join-tokens.js';
import { Audit } from '../observability/audit.js';
import { Audiences } from '../policy/audiences.js';
import { Policy } from '../policy/policy.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { pageOfResources } from '../policy/resource-page.js';
import { ResourceStore } from '../policy/resource-store.js';
import { Refusal } from '../refusal.js';
import { spiffeIdField } from '../request/spiffe-id-field.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { AccessTokens } from '../tokens/access-tokens.js';
import { GrpcRouter } from '../transport/grpc-router.js';
import { applyWarnings } from './apply-warnings.js';
import { callerField, explainAccess, subjectField } from './explain-access.js';
import { StatusReport } from './status-report.js';

const CHANGES = {
  created: Change.CHANGE_CREATED,
  configured: Change.CHANGE_CONFIGURED,
  unchanged: Change.CHANGE_UNCHANGED,
};

@Injectable()
export class AdminRpc {
  constructor(
    @Inject(SETTINGS) { trustDomain }: IssuerSettings,
    @Inject(CLOCK) clock: Clock,
    audit: Audit,
    policy: Policy,
    index: ResourceIndex,
    audiences: Audiences,
    store: ResourceStore,
    joinTokens: JoinTokens,
    tokens: AccessTokens,
    status: StatusReport,
    router: GrpcRouter,
  ) {
    const forAdmins = router.guardedBy((caller) => policy.requireAdmin(caller));

    forAdmins(Admin.applyResources, async ({ resourcesJson }, caller) => {
      if (!audit.hasRoomFor(resourcesJson.reduce((sum, json) => sum + json.length, 0))) {
        throw new Refusal('unavailable', 'the audit log is stuck, and has no room for this; see "keybound status"');
      }
      const result = await store.apply(resourcesJson, caller);
      if ('problems' in result) return { changes: [], problems: result.problems, warnings: [] };
      const warnings = applyWarnings(result.resources, index, trustDomain, clock.now());
      // The lines of a large apply take a while. The change is in force whether or not they get out.
      await audit.written();
      return { changes: result.changes.map((change) => CHANGES[change]), problems: [], warnings };
    });

    forAdmins(Admin.listResources, ({ kind, namespace, pageToken }) => {
      // A list of every kind is an export, to be applied again. A derived identity cannot be.
      const isShown = (resource: Resource) =>
        !isDerived(resource) || (kind !== '' && index.identityOf(index.subjectOf(resource)) === resource);
      const isWanted = (resource: Resource) =>
        ['', resource.kind].includes(kind) &&
        ['', resource.metadata.namespace].includes(namespace) &&
        isShown(resource);
      return { ...pageOfResources(index, pageToken, isWanted), trustDomain: trustDomain.name };
    });

    forAdmins(Admin.deleteResource, async ({ resource }, caller) => {
      if (!resource) throw new Refusal('invalid_request', 'resource: is required');
      await store.delete(resource, caller);
      return {};
    });

    forAdmins(Admin.createJoinToken, async ({ spiffeId, ttlSeconds }, caller) => {
      const ttlMs = ttlSeconds === 0 ? undefined : ttlSeconds * SECOND;
      const { token, expiresAt } = await joinTokens.create(spiffeIdField('spiffe_id', spiffeId), caller, ttlMs);
      return { token, expiresAt: Math.floor(expiresAt / SECOND) };
    });

    forAdmins(Admin.explainAccess, ({ from, client, audience, scopes, onBehalfOf }) =>
      explainAccess(tokens, index, {
        from: callerField(from, client),
        audience: audience.startsWith('https://')
          ? audiences.resolve('audience', audience).id
          : spiffeIdField('audience', audience),
        scopes,
        subject: onBehalfOf === undefined ? undefined : subjectField('on_behalf_of', onBehalfOf),
      }),
    );

    forAdmins(Admin.getStatus, () => status.build());
  }
}
