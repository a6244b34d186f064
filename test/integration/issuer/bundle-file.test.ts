import { mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { AuthorityServiceService as Authority } from '@keybound/protocol';
import { eventually, keybound, TestIssuer } from '@keybound/testing';
import { expect, test } from 'vitest';

const issuer = await TestIssuer.start();
const admin = (...args) => keybound([...args, '--data-dir', issuer.dataDir]);
const get = async (path) => {
  const response = await fetch(`http://${issuer.opsAddress}${path}`);
  return [response.status, await response.text()];
};
const rootsInFile = async () => (await issuer.roots()).map(({ serialNumber }) => serialNumber.toLowerCase());

// No user can replace a folder by a file, not even root.
function obstruct() {
  rmSync(issuer.trustBundle);
  mkdirSync(issuer.trustBundle);
}

test('it is current when a rotation of either kind is answered', async () => {
  for (let round = 0; round < 3; round++) {
    const { rootId } = await issuer.admin.call(Authority.rotateRoot, { afterSeconds: 0 });
    expect(await rootsInFile()).toContain(rootId);
    const { authority } = await issuer.admin.call(Authority.replaceCompromisedKeys, { waitSeconds: 0 });
    expect(await rootsInFile()).toEqual(authority.keys.filter(({ purpose }) => purpose === 'root').map(({ id }) => id));
  }
});

test('a start leaves it alone if it is right, and a rotation puts it right even if it changes no root', async () => {
  await issuer.admin.call(Authority.rotateRoot, { afterSeconds: 0 });
  const [{ ino }, pem] = [statSync(issuer.trustBundle), readFileSync(issuer.trustBundle, 'utf8')];
  await issuer.restart();
  expect(statSync(issuer.trustBundle).ino).toBe(ino);
  writeFileSync(issuer.trustBundle, 'edited');
  await issuer.admin.call(Authority.rotateRoot, { afterSeconds: 3600 });
  expect(readFileSync(issuer.trustBundle, 'utf8')).toBe(pem);
}, 90_000);

test('while it cannot be written the issuer starts, rotates, says that it is stale, and keeps trying', async () => {
  obstruct();
  await issuer.restart();
  const rotated = await admin('ca', 'rotate', '--compromised', '--wait', '0s', '--json');
  expect(rotated).toMatchObject({ status: 1, stderr: expect.stringMatching(/has happened.*bundle.pem is stale/s) });
  const { keys, staleBundles } = JSON.parse(rotated.stdout);
  expect(staleBundles).toEqual([expect.stringContaining('it is a folder')]);

  const [cause] = staleBundles;
  const status = await admin('status', '--json');
  const findings = [{ part: 'bundle', state: 'degraded', cause }];
  expect(status.status).toBe(1);
  expect(JSON.parse(status.stdout)).toMatchObject({ ready: true, problems: [], health: 'degraded', findings });
  expect(await get('/readyz')).toEqual([200, `degraded: ${cause}\n`]);
  expect((await get('/metrics'))[1]).toContain('keybound_health_problems{part="bundle",state="degraded"} 1\n');
  expect(await issuer.process.logged('health changed')).toMatchObject({ findings: expect.arrayContaining(findings) });

  rmSync(issuer.trustBundle, { recursive: true });
  await eventually(async () => expect(await get('/readyz')).toEqual([200, 'ok\n']));
  expect(await rootsInFile()).toEqual([keys.find(({ purpose }) => purpose === 'root').id]);
}, 90_000);
