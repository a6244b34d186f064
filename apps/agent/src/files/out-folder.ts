import { randomUUID } from 'node:crypto';
import { readdir, readlink, rename, rm, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { syncFolderOf } from '@keybound/files';
import { svidFiles, writeSvidDirectory, type SvidFiles } from '@keybound/pki';

const CURRENT = '..data';
const OURS = /^\.\.svid-[\da-f-]{36}$/;

/**
 * Lays the files out as the kubelet does: each name is a link through `..data`, so one rename swaps all three. The
 * set before stays until the next swap, for a reader that has just resolved the link.
 */
export async function swapFiles(folder: string, files: SvidFiles): Promise<void> {
  const previous = await readlink(join(folder, CURRENT)).catch(() => undefined);
  const leftovers = (await readdir(folder).catch(() => [])).filter((name) => OURS.test(name) && name !== previous);
  for (const name of leftovers) await rm(join(folder, name), { recursive: true, force: true });
  const next = newName();
  await writeSvidDirectory(join(folder, next), files);
  await pointTo(next, folder, CURRENT);
  for (const name of Object.keys(svidFiles(files))) await pointTo(join(CURRENT, name), folder, name);
  await syncFolderOf(join(folder, CURRENT));
}

async function pointTo(target: string, folder: string, name: string): Promise<void> {
  if ((await readlink(join(folder, name)).catch(() => undefined)) === target) return;
  const temporary = join(folder, newName());
  await symlink(target, temporary);
  await rename(temporary, join(folder, name));
}

function newName(): string {
  return `..svid-${randomUUID()}`;
}
