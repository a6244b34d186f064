import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { createServer, type Server } from 'node:net';
import { join } from 'node:path';
import { StartError } from '@keybound/daemon/core';
import { readText, replaceFile, replaceFiles } from '@keybound/files';
import { readSvidDirectory, svidFiles, type SvidFiles } from '@keybound/pki';
import type { Saved } from '@keybound/sdk/internal';
import { Bundle, certificatesToPem, readCertificates } from '@keybound/spiffe';
import { claimSocket } from '../claim-socket.js';
import { STATE_LOCK } from '../settings.js';
import { prepareFolder } from './prepare-folder.js';

const ROOTS = 'ca.crt';
// One file for the key and the chain, so that no crash can part them.
const CREDENTIAL = 'credentialbundle.pem';
// What --trust-bundle held when it was last known to be no newer than the saved roots.
const SEEN_BUNDLE = 'seen-trust-bundle.pem';

/** What lets a restarted agent renew without a join token. One agent at a time has the folder. */
export class StateFolder {
  private constructor(
    private readonly folder: string,
    private readonly lock: Server,
    private readonly trustBundle: string,
    private seenBundle: string,
  ) {}

  static async open(folder: string, trustBundle: string): Promise<StateFolder> {
    const bundleAtStart = certificatesToPem(await readCertificates(trustBundle));
    await prepareFolder(folder, 0o700);
    await requireOwn(folder);
    // Node has no file locks. A socket serves as one, since it stops answering however its process ends.
    const lock = createServer((connection) => connection.destroy());
    await claimSocket(lock, join(folder, STATE_LOCK), 0o600, '--state-dir', `the state folder ${folder}`);
    return new StateFolder(folder, lock, trustBundle, bundleAtStart);
  }

  /** The files that a restart needs. */
  get paths(): string[] {
    return [ROOTS, CREDENTIAL].map((name) => join(this.folder, name));
  }

  /**
   * The issuer is recognised by the saved roots or by --trust-bundle, whichever is newer, and never by both: the older
   * may have a root that has since been dropped as compromised.
   */
  async load(): Promise<Saved | undefined> {
    const { folder } = this;
    if (!existsSync(join(folder, CREDENTIAL))) return undefined;
    const { credential, bundle } = await readSvidDirectory(folder).catch((cause: unknown) => {
      const advice = `to start afresh, empty ${folder} and give a new join token`;
      throw new StartError(`${(cause as Error).message}; ${advice}`, { cause });
    });
    const seenBefore = await readText(join(folder, SEEN_BUNDLE)).catch(() => undefined);
    return { credential, roots: seenBefore === this.seenBundle ? bundle.roots : undefined };
  }

  async save(files: SvidFiles): Promise<void> {
    const pem = svidFiles(files);
    await replaceFiles([
      { path: join(this.folder, ROOTS), contents: pem['ca.crt'] },
      { path: join(this.folder, CREDENTIAL), contents: pem['tls.key'] + pem['tls.crt'], mode: 0o600 },
    ]);
    this.seenBundle = (await this.bundleFileIfSameAs(files.bundle).catch(() => undefined)) ?? this.seenBundle;
    await replaceFile(join(this.folder, SEEN_BUNDLE), this.seenBundle);
  }

  close(): void {
    this.lock.close();
  }

  // A file that has changed to anything else stays news, even if whoever has the old root keeps this agent renewing.
  private async bundleFileIfSameAs(announced: Bundle): Promise<string | undefined> {
    const roots = await readCertificates(this.trustBundle);
    return new Bundle(announced.trustDomain, roots).hasSameRootsAs(announced) ? certificatesToPem(roots) : undefined;
  }
}

// The saved roots recognise the issuer, so whoever can write them could stand in for it.
async function requireOwn(folder: string): Promise<void> {
  const { uid, mode } = await stat(folder);
  if (uid === process.getuid?.() && (mode & 0o022) === 0) return;
  throw new StartError(`others can write to the state folder ${folder}; make it the agent's own, with mode 0700`);
}
