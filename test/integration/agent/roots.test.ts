// Which roots a starting agent goes by, when the issuer's have changed.
import { copyFileSync, cpSync } from 'node:fs';
import { join } from 'node:path';
import { readSvidDirectory } from '@keybound/pki';
import { eventually, keybound, scratchFolder, TestAgent, TestIssuer, workloadIdentity } from '@keybound/testing';
import { afterAll, expect, onTestFinished, test } from 'vitest';

const WORKLOAD = 'shop/checkout';
const PATIENCE_MS = 120_000;
const issuer = await TestIssuer.start({ args: ['--refresh-hint', '1s'] });
afterAll(() => issuer.stop());
await issuer.apply(workloadIdentity(WORKLOAD));

const rotate = async (...flags) =>
  expect(await keybound(['ca', 'rotate', ...flags, '--data-dir', issuer.dataDir])).toMatchObject({ status: 0 });
const unrecognised = (roots) => ({ status: 1, stderr: expect.stringContaining(`is not under the roots in ${roots}`) });

/** An agent with a state folder, and with a copy of the trust bundle that follows no rotation. */
async function startAgent() {
  const [stateDir, trustBundle, out] = ['state', 'bundle.pem', 'out'].map((name) => join(scratchFolder(), name));
  const replaceBundle = () => copyFileSync(issuer.trustBundle, trustBundle);
  replaceBundle();
  const withCopy = Object.assign(Object.create(issuer), { trustBundle });
  const agent = await TestAgent.start(withCopy, WORKLOAD, ['--state-dir', stateDir]);
  const flags = ['--trust-bundle', trustBundle, '--join-token-file', agent.joinTokenFile, '--state-dir', stateDir];
  return {
    trustBundle,
    replaceBundle,
    stop: () => agent.process.stop(),
    restart: ({ address }, ...more) => keybound(['agent', '--issuer', address, ...flags, '--out', out, ...more]),
    written: () => readSvidDirectory(out),
    savesCurrentRoots: () =>
      eventually(async () => {
        const { bundle, credential } = await readSvidDirectory(stateDir);
        expect(bundle.roots.map(String)).toEqual((await issuer.roots()).map(String));
        credential.svid.verify(bundle, Date.now());
      }, 60_000),
  };
}

test(
  'an agent that saw a new root announced, and was down when it took over, needs no new bundle or token',
  async () => {
    const [agent, oldRoots] = [await startAgent(), await issuer.roots()];
    await rotate('--after', '1h');
    await eventually(async () => expect(await issuer.roots()).toHaveLength(2));
    await agent.savesCurrentRoots();
    await agent.stop();
    await rotate();
    await eventually(
      () => expect(issuer.https('/oauth/jwks', { roots: oldRoots })).rejects.toThrow('certificate'),
      60_000,
    );
    expect(await agent.restart(issuer, '--once')).toMatchObject({ status: 0 });
    const { credential } = await agent.written();
    expect(credential.svid.chain.at(-1).verify(oldRoots[0].publicKey)).toBe(false);
  },
  PATIENCE_MS,
);

test(
  'a root that was dropped as compromised comes back neither from the state folder nor from an old file',
  async () => {
    await issuer.stop();
    const dataDir = scratchFolder();
    cpSync(issuer.dataDir, dataDir, { recursive: true, filter: (path) => !path.endsWith('.sock') });
    const [withOldRoot] = await Promise.all([TestIssuer.start({ dataDir }), issuer.start()]);
    onTestFinished(() => withOldRoot.stop());
    // Only now, or one that was still reconnecting would miss the second in which the new root is announced.
    const [present, absent] = await Promise.all([startAgent(), startAgent()]);
    await absent.stop();
    const before = String(await issuer.roots());
    await rotate('--compromised', '--wait', '1s');
    await eventually(async () => expect(String(await issuer.roots())).not.toBe(before));
    await present.savesCurrentRoots();
    await present.stop();

    expect(await present.restart(withOldRoot, '--once')).toMatchObject(unrecognised('--state-dir'));
    expect(await present.restart(issuer, '--once')).toMatchObject({ status: 0 });
    // Without --once, it would wait a day for an issuer that was only away.
    expect(await absent.restart(issuer)).toMatchObject(unrecognised('--state-dir'));
    absent.replaceBundle();
    expect(await absent.restart(withOldRoot, '--once')).toMatchObject(
      unrecognised(`--state-dir or ${absent.trustBundle}`),
    );
    expect(await absent.restart(issuer, '--once')).toMatchObject({ status: 0 });
    expect((await absent.written()).bundle.roots.map(String)).toEqual((await issuer.roots()).map(String));
  },
  PATIENCE_MS,
);
