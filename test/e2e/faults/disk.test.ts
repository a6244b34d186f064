// SQLite on a real filesystem that fills up. Mounting one needs root.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually, keybound, scratchFolder, workloadIdentity } from '@keybound/testing';
import { expect, onTestFinished, test } from 'vitest';
import { revoke } from '../../integration/revocation-scene.js';
import { redeem, SHOP } from '../lifecycle/replica-support.js';
import { becomes, openDatabase, startIssuer, unavailable } from './storage-scene.js';

function smallDisk() {
  const folder = scratchFolder();
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=4m,nr_inodes=64,mode=700', 'tmpfs', folder]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', folder]));
  const filler = join(folder, 'filler');
  return {
    folder,
    fill: () => expect(() => writeFileSync(filler, Buffer.alloc(5 << 20))).toThrow('ENOSPC'),
    free: () => rmSync(filler),
    remount: (options) => execFileSync('mount', ['-o', `remount,${options}`, folder]),
  };
}

test('what is acknowledged after a full disk is there after a restart', async () => {
  const disk = smallDisk();
  const issuer = await startIssuer({ dataDir: disk.folder });
  await issuer.apply(...SHOP, workloadIdentity('shop/thief'));
  const [{ credential }, [droppedRoot]] = [await issuer.mint('shop/checkout'), await issuer.roots()];

  disk.fill();
  // Nobody asks for a write, and still it notices.
  await becomes(issuer, 'degraded', 'its disk is full');
  await expect(issuer.mint('shop/checkout')).rejects.toMatchObject(unavailable('its disk is full'));
  await expect(issuer.apply(workloadIdentity('shop/lost'))).rejects.toMatchObject(unavailable('its disk is full'));
  await expect(issuer.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);
  expect((await keybound(['status', '--data-dir', disk.folder])).status).not.toBe(0);

  disk.free();
  await becomes(issuer, 'healthy');
  await revoke(issuer, { spiffeId: issuer.id('shop/thief') });
  await issuer.apply(workloadIdentity('shop/cart'));
  const rotation = await keybound(['ca', 'rotate', '--compromised', '--wait', '0s', '--data-dir', disk.folder]);
  expect(rotation).toMatchObject({ status: 0 });
  const joinToken = await issuer.joinToken('shop/checkout');
  await eventually(() => redeem(issuer, joinToken));

  await issuer.restart();
  expect((await issuer.mint('shop/cart')).bundle.has(droppedRoot)).toBe(false);
  await expect(issuer.mint('shop/thief')).rejects.toMatchObject({ code: 'revoked' });
  await expect(issuer.mint('shop/lost')).rejects.toMatchObject({ code: 'unknown_identity' });
  await expect(redeem(issuer, joinToken)).rejects.toMatchObject({ code: 'invalid_proof' });
});

test.for(['SIGTERM', 'SIGKILL'])('after %s it starts on a full disk, serves tokens and recovers', async (signal) => {
  const disk = smallDisk();
  const issuer = await startIssuer({ dataDir: disk.folder });
  await issuer.apply(...SHOP);
  const { credential } = await issuer.mint('shop/checkout');
  await issuer.stop(signal);
  disk.fill();

  await issuer.start();
  await becomes(issuer, 'degraded', 'its disk is full');
  await expect(issuer.token(credential, 'billing/payments')).resolves.toMatch(/^ey/);
  await expect(issuer.mint('shop/checkout')).rejects.toMatchObject(unavailable('its disk is full'));
  const backUp = (out) => keybound(['backup', '--data-dir', disk.folder, '--out', out]);
  expect(await backUp('-')).toMatchObject({ status: 0, stdout: expect.stringContaining('checkout') });
  expect(await backUp(join(disk.folder, 'copy'))).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/space|full/),
  });
  expect(readdirSync(disk.folder).filter((name) => name.startsWith('copy'))).toEqual([]);

  disk.free();
  await becomes(issuer, 'healthy');
  await expect(issuer.mint('shop/checkout')).resolves.toHaveProperty('credential');
});

test.for([
  ['is read-only', () => 'ro', 'rw'],
  ['has no inode left', (files) => `nr_inodes=${files + 1}`, 'nr_inodes=64'],
])('the database opens on a disk that %s, and takes writes once it can', async ([, fault, cure]) => {
  const disk = smallDisk();
  const before = await openDatabase({ dataDir: disk.folder });
  await before.add('before');
  await before.close();
  expect(existsSync(join(disk.folder, 'keybound.db-wal'))).toBe(false);
  disk.remount(fault(readdirSync(disk.folder).length));

  const database = await openDatabase({ dataDir: disk.folder });
  expect(await database.ids()).toEqual(['before']);
  await expect(database.add('refused')).rejects.toThrow('it is read-only');
  disk.remount(cure);
  await database.add('later');
  await database.close();
  expect(await (await openDatabase({ dataDir: disk.folder })).ids()).toEqual(['before', 'later']);
});
