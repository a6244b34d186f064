import { Module } from '@nestjs/common';
import { AuthorityModule } from '../authority/authority.module.js';
import { ClusterApiModule } from '../kubernetes/cluster-api.module.js';
import { PolicyModule } from '../policy/policy.module.js';
import { StorageModule } from '../storage/storage.module.js';
import { TransportModule } from '../transport/transport.module.js';
import { BundleCopies } from './bundle-copies.js';
import { TrustController } from './trust.controller.js';
import { TrustRpc } from './trust.rpc.js';

/** Publishes the public side of the authority: by push, over HTTPS, as a file and as a ConfigMap. */
@Module({
  imports: [ClusterApiModule, AuthorityModule, PolicyModule, StorageModule, TransportModule],
  controllers: [TrustController],
  providers: [BundleCopies, TrustRpc],
  exports: [BundleCopies],
})
export class TrustModule {}
