import { flagOnly, optional, toggle, UsageError, value } from '@keybound/daemon/settings';
import { AuthorityServiceService as Service, type IssuerChannel } from '@keybound/protocol';
import { MINUTE, SECOND } from '@keybound/timing';
import { defineAdminCommand, withIssuer } from '../admin.js';
import { authorityJson, keyLines, unreachedLines } from '../authority-report.js';
import { CommandError, Exit } from '../command.js';
import { paragraphs, timestamp, toSeconds, when } from '../report.js';
import { stdout } from '../terminal.js';

const DEFAULT_WAIT_MS = 10 * SECOND;

export const command = defineAdminCommand({
  description:
    'Publishes a new root, which takes over once workloads have had time to learn it. No call fails. ' +
    'With --compromised, every key is replaced at once instead, and calls fail until each holder has renewed.',
  settings: {
    after: optional(value.duration('1s', '3650d'), 'when the new root takes over (default: three refresh hints)'),
    compromised: flagOnly(toggle('drop every key now, and list who has not renewed')),
    wait: optional(value.duration('0s', '5m'), 'with --compromised: how long to wait for renewals (default: 10s)'),
  },
  examples: ['keybound ca rotate --data-dir .keybound', 'keybound ca rotate --compromised --data-dir .keybound'],
  async run(settings) {
    const { after, compromised, wait, json } = settings;
    if (compromised && after !== undefined) throw new UsageError('--compromised acts at once, so it takes no --after');
    if (!compromised && wait !== undefined) throw new UsageError('--wait goes with --compromised');
    const staleBundles = await withIssuer(settings, (issuer) =>
      compromised ? replaceAll(issuer, wait ?? DEFAULT_WAIT_MS, json) : rotate(issuer, after, json),
    );
    if (staleBundles.length === 0) return Exit.done;
    throw new CommandError(
      'the rotation has happened; do not repeat it',
      ...staleBundles,
      'the issuer keeps trying; hand out no copy of the bundle until "keybound status" no longer calls it stale',
    );
  },
});

async function rotate(issuer: IssuerChannel, afterMs: number | undefined, json: boolean): Promise<string[]> {
  const request = { afterSeconds: toSeconds(afterMs) };
  const { rootId, activeAt, staleBundles } = await issuer.call(Service.rotateRoot, request, MINUTE);
  if (json) {
    stdout.json({ rootId, activeAt: timestamp(activeAt * SECOND), staleBundles });
    return staleBundles;
  }
  stdout.lines([
    `The root ${rootId} is published, and takes over at ${when(activeAt * SECOND, Date.now())}.`,
    'Running workloads learn it by themselves. Before then, replace any copy of bundle.pem that you made by hand.',
  ]);
  return staleBundles;
}

async function replaceAll(issuer: IssuerChannel, waitMs: number, json: boolean): Promise<string[]> {
  const request = { waitSeconds: toSeconds(waitMs) };
  const { authority, cancelledJoinTokens, staleBundles } = await issuer.call(
    Service.replaceCompromisedKeys,
    request,
    waitMs + MINUTE,
  );
  if (!authority) throw new CommandError('the issuer sent no report; see "keybound ca status"');
  if (json) {
    stdout.json({ ...authorityJson(authority), cancelledJoinTokens, staleBundles });
    return staleBundles;
  }
  const now = Date.now();
  stdout.lines(
    paragraphs([
      [`Every key was replaced, and the old ones were dropped. Unused join tokens cancelled: ${cancelledJoinTokens}.`],
      keyLines(authority, now),
      authority.unreachedCount === 0 ? ['Every holder of a certificate has renewed.'] : unreachedLines(authority, now),
      [
        'Replace every copy of bundle.pem: whatever still has the old root trusts the thief.',
        'The thief could have acted as any workload or administrator. Check the resources and the audit log.',
      ],
    ]),
  );
  return staleBundles;
}
