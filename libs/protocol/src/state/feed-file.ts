import { hash } from 'node:crypto';
import { FileError } from '@keybound/files';
import { WatchTrustResponse } from '../generated/keybound/v1/trust.js';
import { RevocationList } from '../revocation-list.js';
import { decodeTrust, encodeTrust, type Trust } from '../trust.js';

/** Its name in a state folder, and beside a pod's ca.crt. */
export const FEED_FILE = 'feed.json';
const FORMAT = 1;

/** All that the feed had said at one moment. Like the feed, it is public. */
export interface FeedSnapshot {
  readonly trust: Trust;
  readonly message: WatchTrustResponse;
  /** When it was last known to be current. */
  readonly confirmedAt: number;
}

/** Without the time, so that equal states give equal text. */
export function encodeFeed(trust: Trust, revocations: RevocationList): string {
  const message = { trust: encodeTrust(trust), ...revocations.snapshot(), ageMs: 0 };
  return Buffer.from(WatchTrustResponse.encode(message).finish()).toString('base64');
}

/** @param feed From {@link encodeFeed}. */
export function feedFileOf(feed: string, confirmedAt: number): string {
  const file = { format: FORMAT, confirmedAt: new Date(confirmedAt).toISOString(), sha256: hash('sha256', feed), feed };
  return `${JSON.stringify(file)}\n`;
}

/** The `sha256` of a file that is whole. Files that differ only in their time have the same. */
export function editionOf(text: string): string | undefined {
  try {
    return readEnvelope(text).sha256;
  } catch {
    return undefined;
  }
}

/** Throws unless the whole of it can be used. A changed digest would go unnoticed without the checksum. */
export function parseFeedFile(text: string, path: string): FeedSnapshot {
  try {
    const { feed, confirmedAt } = readEnvelope(text);
    const message = WatchTrustResponse.decode(Buffer.from(feed, 'base64'));
    if (!message.trust || !message.revocations?.snapshot) throw new TypeError('it is not a snapshot');
    new RevocationList().accept(message);
    return { trust: decodeTrust(message.trust), message, confirmedAt };
  } catch (cause) {
    throw new FileError('not_text', `${path} is damaged, or is from a later release, and is left unused`, { cause });
  }
}

function readEnvelope(text: string): { feed: string; sha256: string; confirmedAt: number } {
  const { format, confirmedAt, sha256, feed } = JSON.parse(text) as Record<string, unknown>;
  const time = Date.parse(String(confirmedAt));
  if (format !== FORMAT || typeof feed !== 'string' || sha256 !== hash('sha256', feed) || Number.isNaN(time)) {
    throw new TypeError('its format or checksum does not match');
  }
  return { feed, sha256, confirmedAt: time };
}
