// A reader's shell goes on after a command has failed. No runbook may do damage then.
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { run, scratchFolder } from '@keybound/testing';
import { expect, test } from 'vitest';
import { commandsOf } from '../e2e/node/manual.js';

// It logs each call, fails those that match, and otherwise prints something.
const KUBECTL = `#!/bin/bash
echo "$*" >>calls
[[ "$*" =~ $FAILING ]] && exit 1
[[ "$*" =~ -f\\ -$ ]] && { grep -q . || exit 1; }
[[ "$*" =~ --all-namespaces ]] && { printf 'kube-system\\nshop\\n'; exit; }
[[ "$*" =~ api-resources ]] && { echo clustertrustbundles; exit; }
echo '{"sha256":""}'
`;

async function paste(heading: string, FAILING: string) {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'kubectl'), KUBECTL, { mode: 0o755 });
  writeFileSync(join(cwd, 'seq'), '#!/bin/sh\necho 1\n', { mode: 0o755 });
  writeFileSync(join(cwd, 'keybound.backup'), 'earlier');
  const env = { FAILING, PATH: `${cwd}${delimiter}${process.env.PATH}` };
  await run('bash', ['-c', commandsOf('kubernetes-recovery.md', heading).join('')], { cwd, env });
  const [calls, backup] = ['calls', 'keybound.backup'].map((name) => readFileSync(join(cwd, name), 'utf8'));
  return { calls, backup };
}

test.each([
  ['Empty the store', 'scale', 'delete persistentvolumeclaim'],
  ['A new authority', 'wait pods', 'delete configmap'],
  ['Take the last backup', 'exec', 'delete statefulset'],
  ['Change the encryption secret', 'rollout status', 'delete secret'],
  ['Change the encryption secret', 'reencrypt', 'delete secret'],
  ['Change the encryption secret', 'old-encryption-key$|create -f', 'delete secret'],
  ['Hand out the roots', 'get configmap keybound-issuer-bundle', '-n shop rollout restart'],
  ['Hand out the roots', 'get clustertrustbundle', '-n shop rollout restart'],
  ['Hand out the roots', 'namespace=shop', '-n shop rollout restart'],
])('"%s" runs on after "%s" only if that has worked, to "%s"', async (heading, failing, harm) => {
  expect((await paste(heading, '^$')).calls).toContain(harm);
  expect((await paste(heading, failing)).calls).not.toContain(harm);
});

test.each(['Copy a backup off the cluster', 'Take the last backup'])(
  '"%s" keeps the earlier file if it fails',
  async (heading) => {
    expect((await paste(heading, '^$')).backup).toContain('sha256');
    expect((await paste(heading, 'exec')).backup).toBe('earlier');
  },
);

test("handing out the roots leaves the cluster's own namespaces alone", async () => {
  expect((await paste('Hand out the roots', '^$')).calls).not.toContain('kube-system');
});
