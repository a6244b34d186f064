import { Module } from '@nestjs/common';
import { AttestationModule } from '../attestation/attestation.module.js';
import { AuthorityModule } from '../authority/authority.module.js';
import { FederationModule } from '../federation/federation.module.js';
import { ListenersModule } from '../listeners/listeners.module.js';
import { PolicyModule } from '../policy/policy.module.js';
import { StorageModule } from '../storage/storage.module.js';
import { TokensModule } from '../tokens/tokens.module.js';
import { TransportModule } from '../transport/transport.module.js';
import { TrustModule } from '../trust/trust.module.js';
import { AdminRpc } from './admin.rpc.js';
import { AuthorityRpc } from './authority.rpc.js';
import { StateMetrics } from './state-metrics.js';
import { StatusReport } from './status-report.js';

@Module({
  imports: [
    AttestationModule,
    AuthorityModule,
    FederationModule,
    ListenersModule,
    PolicyModule,
    StorageModule,
    TokensModule,
    TransportModule,
    TrustModule,
  ],
  providers: [AdminRpc, AuthorityRpc, StateMetrics, StatusReport],
})
export class AdminModule {}
