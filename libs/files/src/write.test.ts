import { randomUUID } from 'node:crypto';
import { readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { scratchFolder } from '@keybound/testing';
import { expect, test } from 'vitest';
import { createFileOnce, createFolder, replaceFile, replaceFiles } from './write.js';

test('a replaced file takes the new contents and mode, and nothing else is left', async () => {
  const folder = scratchFolder();
  const path = join(folder, 'tls.key');
  writeFileSync(path, 'old', { mode: 0o644 });
  await replaceFile(path, 'new', 0o600);
  expect(readFileSync(path, 'utf8')).toBe('new');
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(readdirSync(folder)).toEqual(['tls.key']);
});

test('a reader never sees part of a file', async () => {
  const path = join(scratchFolder(), 'file');
  const size = 600_000;
  await replaceFile(path, 'a'.repeat(size));
  let writing = true;
  const writer = (async () => {
    for (const letter of 'bcdefg') await replaceFile(path, letter.repeat(size));
  })().finally(() => (writing = false));
  const seen = new Set();
  while (writing) seen.add((await readFile(path)).length);
  await writer;
  expect([...seen]).toEqual([size]);
});

test('of racing creators one wins, and all then read its contents', async () => {
  const folder = scratchFolder();
  const path = join(folder, 'secret');
  const seen = await Promise.all(
    [...'abcdefgh'].map((letter) => createFileOnce(path, letter, 0o600).then(() => readFileSync(path, 'utf8'))),
  );
  expect(new Set(seen).size).toBe(1);
  expect(readdirSync(folder)).toEqual(['secret']);
});

test('a failed write names the file and leaves no copy of the contents', async () => {
  const folder = scratchFolder();
  await createFolder(join(folder, 'tls.key'));
  await expect(replaceFile(join(folder, 'tls.key'), 'secret')).rejects.toThrow(`cannot write ${folder}/tls.key: it is`);
  expect(readdirSync(folder)).toEqual(['tls.key']);
});

test('creates nested folders, accepts one that exists, and refuses a file in the way', async () => {
  const nested = join(scratchFolder(), 'a', 'b');
  await createFolder(nested, 0o700);
  await createFolder(nested, 0o700);
  expect(statSync(nested).mode & 0o777).toBe(0o700);
  writeFileSync(join(nested, 'file'), '');
  await expect(createFolder(join(nested, 'file'))).rejects.toThrow('a file of that name is in the way');
});

test('if one of several files cannot be written, none is replaced', async () => {
  const folder = scratchFolder();
  const key = join(folder, 'tls.key');
  writeFileSync(key, 'old');
  const files = [key, join(folder, 'absent', 'tls.crt')].map((path) => ({ path, contents: 'new' }));
  await expect(replaceFiles(files)).rejects.toThrow(`cannot write ${folder}/absent/tls.crt`);
  expect([readdirSync(folder), readFileSync(key, 'utf8')]).toEqual([['tls.key'], 'old']);
});

test('a file that exists is kept without a write to its folder', async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'secret'), 'old');
  utimesSync(folder, 1, 1);
  await createFileOnce(join(folder, 'secret'), 'new', 0o600);
  expect(statSync(folder).mtimeMs).toBe(1000);
});

test('what a killed writer left of a file is removed at its next write, and nothing else is', async () => {
  const folder = scratchFolder();
  const [abandoned, underWay, other] = ['tls.key', 'tls.key', 'key'].map((name) => `${name}.${randomUUID()}.tmp`);
  for (const name of [abandoned, underWay, other, 'tls.key.mine.tmp']) {
    writeFileSync(join(folder, name), '');
    if (name !== underWay) utimesSync(join(folder, name), 1, 1);
  }
  await replaceFile(join(folder, 'tls.key'), 'new');
  expect(readdirSync(folder).sort()).toEqual([other, 'tls.key', underWay, 'tls.key.mine.tmp'].sort());
});
