import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BundleSet, certificatesToPem, readCertificates } from '@keybound/spiffe';
import { scratchFolder, TestCa } from '@keybound/testing';
import { expect, test } from 'vitest';
import { RevocationList } from '../revocation-list.js';
import { encodeFeed, feedFileOf } from './feed-file.js';
import { FeedStore } from './feed-store.js';
import { StateFolder } from './state-folder.js';

const [first, second, third] = await Promise.all([TestCa.create(), TestCa.create(), TestCa.create()]);
const trustOf = ({ bundle }) => ({
  issuerUrl: 'https://issuer.test',
  bundle,
  bundles: new BundleSet([bundle]),
  tokenKeys: [],
});

function scene() {
  const [folder, mount, errors] = [scratchFolder(), scratchFolder(), []];
  const trustBundle = join(mount, 'ca.crt');
  const give = ({ bundle }) => writeFileSync(trustBundle, certificatesToPem(bundle.roots));
  const onError = (error) => errors.push(error.message);
  const open = async () => {
    const [state, revocations] = [await StateFolder.open(folder, onError), new RevocationList()];
    revocations.accept({ revocations: undefined, ageMs: 0 });
    const readTrustBundle = () => readCertificates(trustBundle);
    const store = new FeedStore({ state, trustBundle, readTrustBundle, revocations, onError });
    return { state, store, start: await store.load(await readTrustBundle()) };
  };
  give(first);
  return { folder, mount, errors, give, open };
}

test('a folder that others can write is refused', async () => {
  const { folder, open } = scene();
  chmodSync(folder, 0o770);
  await expect(open()).rejects.toThrow('others can write to it');
});

// Each step is what the file holds, and then what the issuer announces. The next column is the file at the restart.
test.each([
  ['count while the file is unchanged', [[first, second]], first, second],
  ['give way to a file that changed while the process was down', [[first, first]], second, second],
  ['give way to a file that the issuer never agreed with', [[second, first]], second, second],
  [
    'count once the issuer has overtaken a changed file',
    [
      [second, second],
      [second, third],
    ],
    second,
    third,
  ],
  [
    'count when the file goes back to a dropped root',
    [
      [first, first],
      [second, second],
    ],
    first,
    second,
  ],
])('the saved roots %s', async (_name, steps, atRestart, expected) => {
  const { give, open } = scene();
  const before = await open();
  for (const [inFile, announced] of steps) {
    give(inFile);
    before.store.announce(trustOf(announced));
    await before.state.update();
  }
  await before.state.close();
  give(atRestart);
  const { state, start } = await open();
  await state.close();
  expect(start.roots.map(String)).toEqual(expected.bundle.roots.map(String));
  expect(start.snapshot !== undefined).toBe(expected === steps.at(-1)[1]);
});

test('a saved feed that others can write is not believed', async () => {
  const { folder, errors, open } = scene();
  const before = await open();
  before.store.announce(trustOf(first));
  await before.state.close();
  chmodSync(join(folder, 'feed.json'), 0o666);
  const { state, start } = await open();
  await state.close();
  expect([start.snapshot, errors]).toEqual([undefined, [expect.stringContaining('others can write to it')]]);
});

const published = feedFileOf(encodeFeed(trustOf(first), new RevocationList()), 0);

test.each([
  ['is used', published, 0o644, []],
  ['is not used if others can write it', published, 0o666, [expect.stringContaining('can be written by others')]],
  [
    'is not used if it is damaged',
    published.replace('"feed":"C', '"feed":"D'),
    0o644,
    [expect.stringContaining('is damaged')],
  ],
  ['is not used if it is cut short', published.slice(0, 200), 0o644, [expect.stringContaining('is damaged')]],
])('a feed beside ca.crt %s', async (_name, text, mode, expected) => {
  const { mount, errors, open } = scene();
  writeFileSync(join(mount, 'feed.json'), text);
  chmodSync(join(mount, 'feed.json'), mode);
  const { state, start } = await open();
  await state.close();
  expect([start.snapshot !== undefined, errors]).toEqual([expected.length === 0, expected]);
});
