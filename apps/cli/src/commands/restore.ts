import { stat } from 'node:fs/promises';
import { readChunks } from '@keybound/files';
import { newestBackup } from '../backup-folder.js';
import { defineCommand, Exit } from '../command.js';
import { jsonSetting } from '../report.js';
import { contentsOf, storeOf, storeSettings } from '../store.js';
import { stdout } from '../terminal.js';

export const command = defineCommand({
  description: 'Fills a new data folder or an empty PostgreSQL database from a backup of either kind.',
  operands: {
    '<FILE>': 'a file from "keybound backup", a folder from its --keep for the newest, or - for standard input',
  },
  settings: { ...storeSettings, ...jsonSetting },
  examples: [
    'keybound restore keybound.backup --data-dir .keybound',
    'gunzip < keybound.backup.gz | keybound restore - --database-url postgres://keybound@db/keybound',
  ],
  async run({ json, ...settings }, [file = '-']) {
    const store = storeOf(settings);
    const { restore } = await import('#issuer/backup');
    const summary = await restore(store, file === '-' ? process.stdin : readChunks(await fileAt(file)));
    if (json) stdout.json(summary);
    else {
      stdout.lines([
        `restored ${summary.store} as of ${summary.takenAt} (${contentsOf(summary)})`,
        'Whatever was deleted, revoked, used or rotated out after that time is valid again.',
        'Start the issuer with the encryption secret that it had then.',
      ]);
    }
    return Exit.done;
  },
});

async function fileAt(path: string): Promise<string> {
  return (await stat(path).catch(() => undefined))?.isDirectory() ? newestBackup(path) : path;
}
