import 'reflect-metadata';
import { keyOf } from '@keybound/resources';
import { SpiffeId } from '@keybound/spiffe';
import { workloadId, workloadIdentity } from '@keybound/testing';
import { expect, test } from 'vitest';
import { Policy } from './policy.js';
import { ResourceIndex } from './resource-index.js';
import { RevocationIndex } from './revocation-index.js';

test('an admin ID is an administrator only while it has a WorkloadIdentity', () => {
  const id = SpiffeId.parse(workloadId('ops/admin'));
  const settings = { trustDomain: id.trustDomain, adminId: [id], serverName: [] };
  const [index, identity] = [new ResourceIndex(settings), workloadIdentity('ops/admin')];
  const policy = new Policy(settings, index, new RevocationIndex(index));
  const caller = { kind: 'svid', svid: { id } };
  index.put(identity, { source: 'admin', lineage: '' });
  expect(policy.isAdmin(caller)).toBe(true);
  index.delete(keyOf(identity));
  expect(policy.isAdmin(caller)).toBe(false);
});
