import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { createFolder, replaceFile } from './write.js';

// The files of an agent's two folders, with a long chain, in blocks of 4 KiB, since the two may be on one disk.
const ROOM_BYTES = 48 * 1024;

/** Creates the folder if need be, and makes sure that it can be written. */
export async function prepareFolder(folder: string, mode: number): Promise<void> {
  await createFolder(folder, mode);
  await tryWriting(folder, 0);
}

/** A full disk still takes an empty file, so this writes as much as the real ones need. */
export function requireRoom(folder: string): Promise<void> {
  return tryWriting(folder, ROOM_BYTES);
}

async function tryWriting(folder: string, bytes: number): Promise<void> {
  const trial = join(folder, '..writable');
  await replaceFile(trial, '.'.repeat(bytes));
  await rm(trial, { force: true });
}
