import { Health } from '@keybound/daemon';
import { CLOCK } from '@keybound/timing';
import { Module } from '@nestjs/common';
import { AuthorityModule } from '../authority/authority.module.js';
import { SETTINGS } from '../settings.js';
import { Database } from '../storage/database.js';
import { TransportModule } from '../transport/transport.module.js';
import { DpopProofs } from './dpop-proofs.js';
import { openReplayStore, REPLAY_STORE } from './replay-stores.js';

@Module({
  imports: [AuthorityModule, TransportModule],
  providers: [
    { provide: REPLAY_STORE, inject: [SETTINGS, Database, CLOCK, Health], useFactory: openReplayStore },
    DpopProofs,
  ],
  exports: [DpopProofs, REPLAY_STORE],
})
export class DpopModule {}
