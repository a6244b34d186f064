import { readCsr, readPublicKey } from '@keybound/pki';
import {
  ClusterServiceService as Cluster,
  type MintClusterSvidRequest,
  type MintClusterSvidResponse,
  type PutClusterResourceResponse,
} from '@keybound/protocol';
import { SpiffeId } from '@keybound/spiffe';
import { SECOND } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { unmatchableRules } from '../admin/apply-warnings.js';
import { Federation } from '../federation/federation.js';
import { Policy } from '../policy/policy.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { pageOfResources } from '../policy/resource-page.js';
import { ResourceStore } from '../policy/resource-store.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { spiffeIdField } from '../request/spiffe-id-field.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { termsOf } from '../svids/decide-certificate.js';
import { Minter } from '../svids/minter.js';
import { refuseBadKey } from '../svids/refuse-bad-key.js';
import { GrpcRouter } from '../transport/grpc-router.js';

const SERIAL = /^[0-9a-f]{32}$/;

@Injectable()
export class ClusterRpc {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    policy: Policy,
    private readonly index: ResourceIndex,
    private readonly store: ResourceStore,
    private readonly minter: Minter,
    private readonly federation: Federation,
    router: GrpcRouter,
  ) {
    const forOperator = router.guardedBy((caller) => policy.requireOperator(caller));
    forOperator(Cluster.putClusterResource, ({ resourceJson, uid }, caller) => this.put(resourceJson, uid, caller));
    forOperator(Cluster.removeClusterResource, async ({ resource }, caller) => {
      if (!resource) throw new Refusal('invalid_request', 'resource: is required');
      await store.removeFromCluster(resource, caller);
      return {};
    });
    forOperator(Cluster.listClusterResources, ({ pageToken }) =>
      pageOfResources(index, pageToken, (_, key) => index.isFromCluster(key)),
    );
    forOperator(Cluster.mintClusterSvid, (request, caller) => this.mint(request, caller));
  }

  private async put(json: string, uid: string | undefined, caller: Caller): Promise<PutClusterResourceResponse> {
    const { resource, inForce, problems } = await this.store.putFromCluster(json, caller, uid);
    const bundleProblem = (resource.kind === 'FederatedTrustDomain' ? this.federation.problemOf(resource) : '') ?? '';
    const [warning] =
      resource.kind === 'AccessPolicy' ? unmatchableRules(resource, this.index, this.settings.trustDomain) : [];
    const response = {
      inForce,
      bundleProblem,
      problems: problems.map((problem) => ({ ...problem, index: 0 })),
      warnings: warning ? [{ ...warning, index: 0 }] : [],
      terms: undefined,
    };
    if (!inForce || resource.kind !== 'WorkloadIdentity') return response;
    const spiffeId = this.index.subjectOf(resource);
    const { ttlMs, hosts } = termsOf(this.minter.snapshot, SpiffeId.parse(spiffeId));
    return { ...response, terms: { spiffeId, ttlSeconds: ttlMs / SECOND, dnsNames: [...hosts] } };
  }

  private async mint(request: MintClusterSvidRequest, caller: Caller): Promise<MintClusterSvidResponse> {
    const { namespace, serviceAccount, key, maxExpirationSeconds } = request;
    const id = spiffeIdField(
      'service_account',
      `spiffe://${this.settings.trustDomain}/ns/${namespace}/sa/${serviceAccount}`,
    );
    if (!key) throw new Refusal('invalid_request', 'key: is required');
    const read = async () => (key.$case === 'csr' ? readCsr(key.value) : readPublicKey(key.value));
    const subjectKey = await read().catch(refuseBadKey);
    const maxSpanMs = maxExpirationSeconds === 0 ? undefined : maxExpirationSeconds * SECOND;
    // It comes from a Secret, which may hold a certificate that is not one of ours.
    const replaces = SERIAL.exec(request.replacesSerial ?? '')?.[0];
    return { svid: await this.minter.mint({ id, by: 'operator' }, { key: subjectKey, maxSpanMs, replaces }, caller) };
  }
}
