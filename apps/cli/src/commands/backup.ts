import { existsSync } from 'node:fs';
import { optional, required, UsageError, value } from '@keybound/daemon/settings';
import { createFileFrom } from '@keybound/files';
import type { Summary } from '#issuer/backup';
import { addBackup } from '../backup-folder.js';
import { CommandError, defineCommand, Exit } from '../command.js';
import { jsonSetting } from '../report.js';
import { contentsOf, storeOf, storeSettings } from '../store.js';
import { stderr, stdout } from '../terminal.js';

export const command = defineCommand({
  description:
    "Copies the issuer's database to a file, whether or not issuers are running. Private keys stay encrypted, and " +
    'the secret that decrypts them is not in the file.',
  settings: {
    out: required(value.file, 'the file to create, or - for standard output'),
    keep: optional(value.integer(1, 10_000), 'take --out as a folder, add a backup to it, and keep the newest N'),
    ...storeSettings,
    ...jsonSetting,
  },
  examples: [
    'keybound backup --data-dir .keybound --out keybound.backup',
    'keybound backup --config issuer.yaml --out - | gzip > keybound.backup.gz',
    'keybound backup --data-dir .keybound --out backups --keep 48',
  ],
  async run({ out, keep, json, ...settings }) {
    const store = storeOf(settings);
    if (out === '-' && json) throw new UsageError('--json and --out - would both write to standard output');
    if (out === '-' && keep) throw new UsageError('--keep needs a folder as --out');
    if (out !== '-' && !keep && existsSync(out)) throw new CommandError(`${out} exists; give a new name`);
    const { backUp } = await import('#issuer/backup');
    const report = (summary: Summary) => {
      if (json) stdout.json(summary);
      else {
        (out === '-' ? stderr : stdout).lines([
          `backed up ${summary.store} (${contentsOf(summary)})`,
          'Keep the encryption secret as well: without it the keys in this backup cannot be used.',
        ]);
      }
    };
    if (out === '-') {
      const summary = await backUp(store, (text) => stdout.data(text));
      await stdout.deliver();
      report(summary);
    } else {
      const write = (path: string) => createFileFrom(path, 0o600, (append) => backUp(store, append));
      report(await (keep ? addBackup(out, keep, write) : write(out)));
    }
    return Exit.done;
  },
});
