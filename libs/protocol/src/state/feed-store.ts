import { hash } from 'node:crypto';
import { readdir, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { createFileOnce, FileError, readText } from '@keybound/files';
import { Bundle, certificatesToPem, parseCertificates } from '@keybound/spiffe';
import { MINUTE } from '@keybound/timing';
import type { RevocationList } from '../revocation-list.js';
import { droppedRoots, type Roots } from '../roots.js';
import type { Trust } from '../trust.js';
import { decideStart, type Start } from './decide-start.js';
import { editionOf, encodeFeed, FEED_FILE, feedFileOf, parseFeedFile, type FeedSnapshot } from './feed-file.js';
import { MAX_STATE_FILE_BYTES, type StateFile, type StateFolder } from './state-folder.js';

const ROOTS = 'ca.crt';
const SEEN_BUNDLE = 'seen-trust-bundle.pem';
// An empty file for each, which even a full disk takes.
const DROPPED = 'dropped-root-';

interface Parts {
  readonly state?: StateFolder | undefined;
  readonly trustBundle: string | (() => Roots);
  readonly readTrustBundle: () => Promise<Roots>;
  readonly revocations: RevocationList;
  readonly maxFeedAgeMs?: number | undefined;
  readonly onError: (error: unknown) => void;
}

/** Finds what a feed can start from, in the state folder and beside the trust bundle, and keeps the former current. */
export class FeedStore {
  private seenBundle = '';
  /** The last that are known to have been announced. */
  private roots: Roots = [];
  private trust: Trust | undefined;
  private readonly dropped = new Set<string>();
  private readonly marked = new Set<string>();
  private saved: { readonly feed: string; readonly confirmedAt: number; readonly file: StateFile } | undefined;
  private hasChanged = false;

  constructor(private readonly parts: Parts) {}

  /** @param given The roots of the trust bundle. */
  async load(given: Roots): Promise<Start> {
    const { state, revocations, onError } = this.parts;
    const orNothing = <T>(reading: Promise<T> | undefined) =>
      reading?.catch((error: unknown) => {
        onError(error);
        return undefined;
      });
    for (const name of state ? await readdir(state.path) : []) {
      if (name.startsWith(DROPPED)) for (const names of [this.dropped, this.marked]) names.add(name);
    }
    const savedRoots = await orNothing(this.readRoots());
    const snapshots = [await orNothing(this.readSaved()), await orNothing(this.readPublished())];
    const start = decideStart({
      given,
      // Roots that a function gives are always the latest.
      seenBundle: typeof this.parts.trustBundle === 'string' ? await orNothing(state?.read(SEEN_BUNDLE)) : undefined,
      savedRoots,
      isDropped: (root) => this.isDropped(root),
      snapshots: snapshots.filter((snapshot) => snapshot !== undefined),
    });
    if (start.roots.length === 0) {
      throw new FileError(
        'inaccessible',
        'the issuer has dropped every root of the trust bundle; give its current bundle.pem',
      );
    }
    this.seenBundle = certificatesToPem(given);
    this.roots = [...(savedRoots ?? []), ...(start.snapshot?.trust.bundle.roots ?? [])];
    state?.keep(() => this.files(state));
    for (const list of [revocations, revocations.policy]) list.onChange(() => this.save());
    return start;
  }

  /** Whether this run, or one before it, saw the issuer drop the root. */
  isDropped(root: Roots[number]): boolean {
    return this.dropped.has(markOf(root));
  }

  /** Takes each announcement of the issuer. Until the first, the folder is left as it was found. */
  announce(trust: Trust): void {
    for (const root of droppedRoots(this.roots, trust.bundle.roots)) this.dropped.add(markOf(root));
    for (const root of trust.bundle.roots) this.dropped.delete(markOf(root));
    [this.trust, this.roots] = [trust, trust.bundle.roots];
    this.save();
  }

  private save(): void {
    this.hasChanged = true;
    void this.parts.state?.update();
  }

  private async files(state: StateFolder): Promise<StateFile[]> {
    if (!this.trust) return [];
    // A mark that cannot be made must not keep an outdated feed.json from being replaced or removed.
    await this.markDropped(state.path).catch(this.parts.onError);
    const given = await this.parts.readTrustBundle().catch(() => []);
    const { trust } = this;
    // A file that has changed to anything else stays news, even if whoever has the old root keeps this process going.
    if (new Bundle(trust.bundle.trustDomain, given).hasSameRootsAs(trust.bundle))
      this.seenBundle = certificatesToPem(given);
    return [
      { name: ROOTS, contents: certificatesToPem(trust.bundle.roots) },
      { name: SEEN_BUNDLE, contents: this.seenBundle },
      this.feedFile(trust),
    ];
  }

  private async markDropped(folder: string): Promise<void> {
    for (const name of new Set([...this.dropped, ...this.marked])) {
      if (!this.dropped.has(name)) {
        this.marked.delete(name);
        await rm(join(folder, name), { force: true });
      } else if (!this.marked.has(name)) {
        await createFileOnce(join(folder, name), '', 0o600);
        this.marked.add(name);
      }
    }
  }

  // It is written again for its time alone, so that a restart knows how old the revocations really are.
  private feedFile(trust: Trust): StateFile {
    const { revocations, maxFeedAgeMs = Infinity } = this.parts;
    const { saved } = this;
    const feed = saved && !this.hasChanged ? saved.feed : encodeFeed(trust, revocations);
    this.hasChanged = false;
    const confirmedAt = Date.now() - revocations.ageMs;
    const isRecent = saved && Math.abs(confirmedAt - saved.confirmedAt) < Math.min(maxFeedAgeMs / 4, MINUTE);
    if (isRecent && feed === saved.feed) return saved.file;
    const contents = feedFileOf(feed, confirmedAt);
    const file = { name: FEED_FILE, contents, edition: editionOf(contents) };
    this.saved = { feed, confirmedAt, file };
    return file;
  }

  private async readRoots(): Promise<Roots | undefined> {
    const { state } = this.parts;
    const text = await state?.read(ROOTS);
    return state && text !== undefined ? parseCertificates(text, join(state.path, ROOTS)) : undefined;
  }

  private async readSaved(): Promise<FeedSnapshot | undefined> {
    const { state } = this.parts;
    const text = await state?.read(FEED_FILE);
    if (!state || text === undefined) return undefined;
    state.found({ name: FEED_FILE, contents: text, edition: editionOf(text) });
    return parseFeedFile(text, join(state.path, FEED_FILE));
  }

  // It says which keys sign tokens, so it counts only if it is the work of whoever supplies the roots.
  private async readPublished(): Promise<FeedSnapshot | undefined> {
    const { trustBundle } = this.parts;
    if (typeof trustBundle !== 'string' || basename(trustBundle) !== ROOTS) return undefined;
    const path = join(dirname(trustBundle), FEED_FILE);
    const [roots, feed] = await Promise.all([stat(trustBundle), stat(path).catch(() => undefined)]);
    if (!feed?.isFile() || feed.size === 0) return undefined;
    if (feed.uid !== roots.uid || (feed.mode & ~roots.mode & 0o022) !== 0) {
      throw new FileError('inaccessible', `${path} can be written by others than ${ROOTS} can, and is left unused`);
    }
    return parseFeedFile(await readText(path, MAX_STATE_FILE_BYTES), path);
  }
}

function markOf({ raw }: Roots[number]): string {
  return `${DROPPED}${hash('sha256', raw).slice(0, 32)}`;
}
