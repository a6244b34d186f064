// A command whose output did not arrive must not say that it is done.
import { KEYBOUND_BIN, run, scratchFolder, TestIssuer, workloadId, workloadIdentity } from '@keybound/testing';
import { expect, test } from 'vitest';

const issuer = await TestIssuer.start();
await issuer.apply(workloadIdentity('shop/cart'));
const ID = workloadId('shop/cart');
const NAMESPACE = process.getuid() === 0 ? ['--mount'] : ['--mount', '--map-root-user'];

/** Runs `script` in the top folder of a real file system of `pages` pages, which only it can see. */
function onSmallDisk(pages, script) {
  const start = `mount -t tmpfs -o nr_blocks=${pages} none "$DISK" && cd "$DISK" || exit 99
    keybound() { "$NODE" "$BIN" "$@"; echo "exit $?" >&2; }`;
  const env = { DISK: scratchFolder(), NODE: process.execPath, BIN: KEYBOUND_BIN, KEYBOUND_DATA_DIR: issuer.dataDir };
  return run('unshare', [...NAMESPACE, 'sh', '-c', `${start}\n${script}`], { env });
}

const FULL = 'keybound: cannot write to standard output: ENOSPC\nexit 1\n';

test('a join token that fits only in part', async () => {
  const script = `head -c $(($(getconf PAGESIZE) - 10)) /dev/zero > out; keybound join-token create --id ${ID} >> out`;
  expect((await onSmallDisk(1, script)).stderr).toBe(FULL);
});

test('a backup whose last bytes do not fit, on standard output or in a file', async () => {
  const { stdout, stderr } = await onSmallDisk(
    16,
    `size=$(keybound backup --out - 2>/dev/null | wc -c)
    head -c $((16 * $(getconf PAGESIZE) - size + 10)) /dev/zero > out
    keybound backup --out - >> out
    keybound backup --out backup
    ls`,
  );
  expect(stderr).toBe(`${FULL}keybound: cannot write backup: the disk is full\nexit 1\n`);
  expect(stdout).toBe('out\n');
});

test('an SVID that does not fit leaves the files of the last one together', async () => {
  const { stdout, stderr } = await onSmallDisk(
    5,
    `keybound svid mint --id ${ID} --out . > /dev/null
    before=$(cat *)
    head -c 1 /dev/zero > .filler
    keybound svid mint --id ${ID} --out .
    [ "$(cat *)" = "$before" ] && ls`,
  );
  expect(stderr).toMatch(/^exit 0\nkeybound: cannot write \S+: the disk is full\nexit 1\n$/);
  expect(stdout).toBe('ca.crt\ntls.crt\ntls.key\n');
});

test('a join token whose reader has gone', async () => {
  const script = `mkfifo pipe; exec 3<>pipe 4>pipe 3<&-; keybound join-token create --id ${ID} >&4`;
  expect((await onSmallDisk(1, script)).stderr).toBe('keybound: cannot write to standard output: EPIPE\nexit 1\n');
});
