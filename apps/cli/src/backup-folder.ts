import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { createFolder } from '@keybound/files';
import { CommandError } from './command.js';

// Backups are ordered by their number. By their time, one that a wrong clock dated would push out all the later ones.
const NAME = /^keybound-(\d{6,15})-\d{8}T\d{6}Z\.backup(\.[0-9a-f-]{36}\.tmp)?$/;

interface Plan {
  readonly name: string;
  /** What killed runs have left. It goes first, since it may be what fills the disk. */
  readonly unfinished: string[];
  /** These go once the new backup is on the disk. */
  readonly surplus: string[];
}

/** The next backup in a folder that has these files, and is to hold `keep` backups. Other files are left alone. */
export function planBackup(names: readonly string[], keep: number, now: number): Plan {
  const files = backupsAmong(names);
  const number = String((files[0]?.number ?? 0) + 1).padStart(6, '0');
  const time = new Date(now).toISOString().replace(/[-:]|\.\d+/g, '');
  const namesOf = (isWhole: boolean) => files.filter((file) => file.isWhole === isWhole).map(({ name }) => name);
  return {
    name: `keybound-${number}-${time}.backup`,
    unfinished: namesOf(false),
    surplus: namesOf(true).slice(keep - 1),
  };
}

/** Has `write` create the folder's next backup. Only if that works are the oldest deleted. */
export async function addBackup<T>(folder: string, keep: number, write: (path: string) => Promise<T>): Promise<T> {
  await createFolder(folder, 0o700);
  const { name, unfinished, surplus } = planBackup(await namesIn(folder), keep, Date.now());
  await remove(folder, unfinished);
  const result = await write(join(folder, name));
  await remove(folder, surplus);
  return result;
}

export async function newestBackup(folder: string): Promise<string> {
  const newest = backupsAmong(await namesIn(folder)).find(({ isWhole }) => isWhole);
  if (!newest) throw new CommandError(`${folder} is a folder, and has no backup from "keybound backup --keep"`);
  return join(folder, newest.name);
}

/** The newest comes first. */
function backupsAmong(names: readonly string[]) {
  return names
    .flatMap((name) => {
      const [, number, temporary] = NAME.exec(name) ?? [];
      return number === undefined ? [] : { name, number: Number(number), isWhole: temporary === undefined };
    })
    .sort((a, b) => b.number - a.number || b.name.localeCompare(a.name));
}

function namesIn(folder: string): Promise<string[]> {
  return readdir(folder).catch(failure(`cannot list ${folder}`));
}

async function remove(folder: string, names: readonly string[]): Promise<void> {
  for (const path of names.map((name) => join(folder, name))) {
    await rm(path, { force: true }).catch(failure(`cannot delete ${path}`));
  }
}

function failure(what: string) {
  return (error: unknown): never => {
    throw new CommandError(`${what}: ${(error as NodeJS.ErrnoException).code ?? 'unknown error'}`);
  };
}
