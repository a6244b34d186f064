import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { AdminServiceService, RevocationServiceService } from '@keybound/protocol';
import {
  accessPolicy,
  keybound,
  KEYBOUND_BIN,
  run,
  scratchFolder,
  TestIssuer,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import { expect, test } from 'vitest';

const manual = readFileSync(join(import.meta.dirname, '../../../docs/operations.md'), 'utf8');
const [, script] = /^### Repeating changes from the audit log$[^]*?```sh\n([^]*?)```/m.exec(manual);
const env = { KEYBOUND_ENCRYPTION_KEY: 'c2V2ZW50ZWVuIGdyZWVuIGxhbnRlcm5zIGluIGEgcm93' };

const revoke = (issuer, $case, value) =>
  issuer.admin.call(RevocationServiceService.revoke, { target: { $case, value } });
const resourcesOf = async (issuer) =>
  (await issuer.admin.call(AdminServiceService.listResources, { kind: '', namespace: '', pageToken: '' }))
    .resourcesJson;

test("the manual's loop repeats every revocation, edit and deletion since a backup", async () => {
  const [folder, dataDir] = [scratchFolder(), scratchFolder()];
  const backup = join(folder, 'keybound.backup');
  const lost = await TestIssuer.start({ env });
  await lost.apply(
    ...['shop/checkout', 'shop/cart', 'shop/old'].map((workload) => workloadIdentity(workload)),
    accessPolicy('billing/payments', { 'shop/checkout': ['read', 'write'], 'shop/cart': ['read'] }),
  );
  const [checkout, cart] = [await lost.mint('shop/checkout'), await lost.mint('shop/cart')];
  await keybound(['backup', '--data-dir', lost.dataDir, '--out', backup]);

  await revoke(lost, 'spiffeId', workloadId('shop/checkout'));
  await revoke(lost, 'serial', cart.credential.svid.serial);
  await lost.delete('Revocation', (await revoke(lost, 'user', "https://login.example#o'hara \\ $HOME")).name);
  await lost.apply(accessPolicy('billing/payments', { 'shop/checkout': ['read'], 'shop/cart': ['read'] }));
  await lost.delete('WorkloadIdentity', 'shop/old');
  const expected = await resourcesOf(lost);
  writeFileSync(join(folder, 'issuer.log'), `not JSON\n${(await lost.stop()).stdout}`);
  expect(lost.process.logs.findLast(({ previous }) => previous)).toMatchObject({
    resource: 'AccessPolicy/billing/payments',
    previous: { allow: [{ scopes: ['read', 'write'] }, { scopes: ['read'] }] },
  });

  const { takenAt } = JSON.parse((await keybound(['restore', backup, '--data-dir', dataDir, '--json'])).stdout);
  const restored = await TestIssuer.start({ dataDir, env });
  expect(await restored.token(checkout.credential, 'billing/payments', ['write'])).toBeTruthy();
  symlinkSync(KEYBOUND_BIN, join(folder, 'keybound'));
  const variables = { SINCE: takenAt, KEYBOUND_DATA_DIR: dataDir, PATH: `${folder}:${process.env.PATH}` };
  expect(await run('sh', ['-ec', script], { cwd: folder, env: variables })).toMatchObject({ status: 0 });

  expect(expected.length).toBeGreaterThan(0);
  expect(await resourcesOf(restored)).toEqual(expected);
  for (const { credential } of [checkout, cart]) {
    await expect(restored.token(credential, 'billing/payments')).rejects.toMatchObject({ code: 'revoked' });
  }
});
