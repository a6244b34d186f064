import { Module } from '@nestjs/common';
import { AuthorityModule } from '../authority/authority.module.js';
import { StorageModule } from '../storage/storage.module.js';
import { Audiences } from './audiences.js';
import { NoteStore } from './note-store.js';
import { PolicyChanges } from './policy-changes.js';
import { Policy } from './policy.js';
import { ResourceIndex } from './resource-index.js';
import { ResourceStore } from './resource-store.js';
import { RevocationIndex } from './revocation-index.js';

@Module({
  imports: [AuthorityModule, StorageModule],
  providers: [ResourceIndex, ResourceStore, RevocationIndex, Audiences, Policy, PolicyChanges, NoteStore],
  exports: [ResourceIndex, ResourceStore, RevocationIndex, Audiences, Policy, PolicyChanges],
})
export class PolicyModule {}
