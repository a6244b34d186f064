import { setImmediate } from 'node:timers/promises';
import { readCsr } from '@keybound/pki';
import {
  SvidServiceService,
  type MintSvidBatchRequest,
  type MintSvidBatchResponse,
  type MintSvidRequest,
  type MintSvidResponse,
  type Svid,
  type SvidOrder,
  type SvidResult,
} from '@keybound/protocol';
import { SECOND } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import type { Entitlement } from '../attestation/attestation.js';
import { Attestor } from '../attestation/attestor.js';
import { Authority } from '../authority/authority.js';
import { Audit } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import { presentedBy, type Caller } from '../request/caller.js';
import { spiffeIdField } from '../request/spiffe-id-field.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Freshness } from '../storage/freshness.js';
import { Gate } from '../transport/gate.js';
import { GrpcRouter } from '../transport/grpc-router.js';
import { Minter } from './minter.js';
import { refuseBadKey } from './refuse-bad-key.js';

// A large batch gives way this often, so that tokens and health checks do not wait for all of it.
const ORDERS_PER_TURN = 100;

@Injectable()
export class SvidRpc {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly attestor: Attestor,
    private readonly minter: Minter,
    private readonly authority: Authority,
    private readonly gate: Gate,
    private readonly audit: Audit,
    private readonly freshness: Freshness,
    router: GrpcRouter,
  ) {
    router.unary(SvidServiceService.mintSvid, (request, caller) => this.mintSvid(request, caller));
    router.unary(SvidServiceService.mintSvidBatch, (request, caller) => this.mintSvidBatch(request, caller));
  }

  private async mintSvid({ proof, order }: MintSvidRequest, caller: Caller): Promise<MintSvidResponse> {
    const entitlement = await this.attestor.attest(proof, caller);
    if (!order) throw new Refusal('invalid_request', 'order: is required');
    return { svid: await this.fill(order, entitlement, caller), roots: this.roots() };
  }

  private async mintSvidBatch({ proof, orders }: MintSvidBatchRequest, caller: Caller): Promise<MintSvidBatchResponse> {
    const { maxBatchSize } = this.settings;
    this.gate.charge(caller, Math.max(orders.length - 1, 0));
    if (orders.length > maxBatchSize) {
      throw new Refusal('too_large', `a batch has at most ${maxBatchSize} orders (--max-batch-size)`);
    }
    if (proof?.kind?.$case === 'joinToken')
      throw new Refusal('invalid_request', 'a join token mints one SVID: use MintSvid');
    const entitlement = await this.attestor.attest(proof, caller);
    const results: Promise<SvidResult>[] = [];
    for (const order of orders) {
      results.push(this.resultOf(order, entitlement, caller));
      if (results.length % ORDERS_PER_TURN === 0) await setImmediate();
    }
    return { results: await Promise.all(results), roots: this.roots() };
  }

  private async resultOf(order: SvidOrder, entitlement: Entitlement, caller: Caller): Promise<SvidResult> {
    try {
      const value = await this.freshness.withCatchUp(() => this.fill(order, entitlement, caller));
      return { outcome: { $case: 'svid', value } };
    } catch (error) {
      const refusal = Refusal.from(error);
      this.audit.refused('MintSvidBatch', caller, refusal);
      return { outcome: { $case: 'refusal', value: { reason: refusal.reason, message: refusal.message } } };
    }
  }

  private async fill(
    { csr, spiffeId, ttlSeconds }: SvidOrder,
    entitlement: Entitlement,
    caller: Caller,
  ): Promise<Svid> {
    const requestedId = spiffeId === '' ? undefined : spiffeIdField('spiffe_id', spiffeId);
    const attestation = await entitlement(requestedId);
    const key = await readCsr(csr).catch(refuseBadKey);
    const ttlMs = ttlSeconds === 0 ? undefined : ttlSeconds * SECOND;
    const held = presentedBy(caller);
    const replaces = held?.id.equals(attestation.id) ? held.serial : undefined;
    return this.minter.mint(attestation, { key, requestedId, ttlMs, replaces }, caller);
  }

  private roots(): Buffer[] {
    return this.authority.ring.bundle.roots.map(({ raw }) => raw);
  }
}
