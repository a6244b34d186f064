// The agent's files, and a state folder, on a real filesystem that fills up. Mounting one needs root.
import { execFileSync } from 'node:child_process';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readSvidDirectory } from '@keybound/pki';
import {
  eventually,
  freePort,
  KEYBOUND_BIN,
  scratchFolder,
  TestIssuer,
  TestProcess,
  workloadIdentity,
  WrongClock,
} from '@keybound/testing';
import { MINUTE } from '@keybound/timing';
import { createVerifier } from '@keybound/verify';
import { expect, onTestFinished, test } from 'vitest';
import { revocation } from '../../integration/revocation-scene.js';

test('on a full disk the agent spends no join token, says what is behind, and catches up', async () => {
  const [disk, token] = [scratchFolder(), join(scratchFolder(), 'token')];
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=256k', 'tmpfs', disk]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', disk]));
  const [out, stateDir, filler] = ['out', 'state', 'filler'].map((name) => join(disk, name));
  const fill = () => expect(() => writeFileSync(filler, Buffer.alloc(1 << 20))).toThrow('ENOSPC');

  const issuer = await TestIssuer.start();
  onTestFinished(() => issuer.stop());
  await issuer.apply(workloadIdentity('shop/checkout'));
  writeFileSync(token, await issuer.joinToken('shop/checkout'));
  const [clock, ops] = [new WrongClock(), `127.0.0.1:${await freePort()}`];
  const flags = [
    ...['--issuer', issuer.address, '--trust-bundle', issuer.trustBundle, '--join-token-file', token],
    ...['--out', out, '--state-dir', stateDir, '--ops-listen', ops],
  ];
  const start = () => new TestProcess(process.execPath, [KEYBOUND_BIN, 'agent', ...flags], { env: clock.env });
  const answers = (status, body) =>
    eventually(async () => {
      const response = await fetch(`http://${ops}/readyz`);
      expect([response.status, await response.text()]).toEqual([status, expect.stringMatching(body)]);
    }, MINUTE);
  const serialIn = async (folder) => (await readSvidDirectory(folder)).credential.svid.serial;

  fill();
  expect(await start().exited).toMatchObject({ status: 1, stderr: expect.stringContaining('the disk is full') });
  rmSync(filler);
  const agent = start();
  await agent.logged('agent ready');
  const first = await serialIn(out);

  fill();
  // Past half of the certificate's life, so that it is renewed.
  clock.set(35 * MINUTE);
  await answers(
    200,
    /degraded: --state-dir is behind.*disk is full\ndegraded: the files in --out are behind.*disk is full/,
  );
  clock.set(0);
  expect([await serialIn(out), await serialIn(stateDir)]).toEqual([first, first]);
  rmSync(join(out, 'tls.key'));
  await answers(503, /the files in --out are not written.*disk is full/);

  await agent.stop('SIGKILL');
  const restarted = start();
  await answers(503, /the files in --out are not written.*disk is full/);
  expect(restarted.stdout).not.toContain('agent ready');
  rmSync(filler);
  await restarted.logged('agent ready');
  await answers(200, /^ok\n$/);
  const second = await serialIn(out);
  expect(second).not.toBe(first);
  expect(await serialIn(stateDir)).toBe(second);

  rmSync(out, { recursive: true });
  await eventually(async () => expect(await serialIn(out)).toBe(second), MINUTE);
});

test('a verifier whose disk is full keeps no saved feed that lacks a revocation which it has seen', async () => {
  const disk = scratchFolder();
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=256k', 'tmpfs', disk]);
  onTestFinished(() => void execFileSync('umount', ['--lazy', disk]));
  const issuer = await TestIssuer.start();
  onTestFinished(() => issuer.stop());
  const [stateDir, filler, errors] = [join(disk, 'state'), join(disk, 'filler'), []];
  const options = {
    audience: issuer.id('shop/checkout'),
    issuer: issuer.address,
    trustBundle: issuer.trustBundle,
    stateDir,
  };
  const verifier = await createVerifier({ ...options, onError: (error) => errors.push(error.message) });
  onTestFinished(() => verifier.close());
  const files = () => readdirSync(stateDir);
  expect(files()).toContain('feed.json');

  expect(() => writeFileSync(filler, Buffer.alloc(1 << 20))).toThrow('ENOSPC');
  // So many that the new file does not fit where the old one was.
  await issuer.apply(...Array.from({ length: 500 }, (_, index) => revocation(`r${index}`, { jti: `token-${index}` })));
  await eventually(() => expect(errors).toEqual([expect.stringMatching(/the state folder is behind.*disk is full/)]));
  expect([files().includes('feed.json'), verifier.ready]).toEqual([false, true]);
  rmSync(filler);
  await eventually(() => expect(files()).toContain('feed.json'));
});
