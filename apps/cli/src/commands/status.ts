import { AdminServiceService, type GetStatusResponse } from '@keybound/protocol';
import { formatDuration, SECOND } from '@keybound/timing';
import { defineAdminCommand, withIssuer } from '../admin.js';
import { keyJson } from '../authority-report.js';
import { Exit } from '../command.js';
import { healthOf, isOwnFault } from '../health-report.js';
import { section, table, timestamp, when, type Fact } from '../report.js';
import { stdout } from '../terminal.js';

const VERDICTS = { healthy: 'ready', degraded: 'ready, but degraded', unable: 'not ready' };

export const command = defineAdminCommand({
  description:
    "Shows the issuer's health, addresses, resources and keys, and how long an outage of it workloads survive. Exits 1 if the issuer is degraded or not ready, but not for a failed fetch of a partner's bundle.",
  settings: {},
  examples: ['keybound status --data-dir .keybound', 'keybound status --issuer localhost:8081 --svid-dir admin --json'],
  async run(settings) {
    const status = await withIssuer(settings, (issuer) => issuer.call(AdminServiceService.getStatus, {}));
    const { health, findings } = healthOf(status);
    if (settings.json) {
      const federation = status.federation.map((domain) => ({
        ...domain,
        fetchedAt: domain.fetchedAt === 0 ? undefined : timestamp(domain.fetchedAt * SECOND),
      }));
      stdout.json({
        ready: health !== 'unable',
        health,
        ...status,
        findings,
        federation,
        keys: status.keys.map(keyJson),
      });
    } else {
      stdout.lines(describe(status, Date.now()));
    }
    return findings.some(isOwnFault) ? Exit.failed : Exit.done;
  },
});

function describe(status: GetStatusResponse, now: number): string[] {
  const { login, survivableOutage: outage } = status;
  const { health, findings } = healthOf(status);
  const counts = Object.entries(status.resources).map(([kind, count]) => `${count} ${kind}`);
  const keys = status.keys.map(({ purpose, state, id, expiresAt }) => {
    return [purpose, state, id, when(expiresAt * SECOND, now)];
  });
  return [
    ...section(`The issuer of ${status.trustDomain} is ${VERDICTS[health]}`, [
      ...findings.map(({ part, state, cause }): Fact => [
        state === 'unable' ? 'Problem' : 'Degraded',
        `${cause} (${part})`,
      ]),
      ['Health', health === 'unable' ? 'unable to serve' : health],
      ['Version', status.version],
      ['Issuer URL', status.issuerUrl],
      ['gRPC', status.grpcAddress],
      ['HTTPS', status.httpsAddress],
      ['Probes', status.opsAddress],
      ['Login', login ? `${login.url} (listening on ${login.address}); users sign in at ${login.issuerUrl}` : 'off'],
      ['Resources', counts.join(', ') || 'none'],
      ...(outage
        ? [
            [
              'Survives',
              `an outage of ${formatDuration(outage.seconds * SECOND)}, limited by ${outage.limitedBy}`,
            ] satisfies Fact,
          ]
        : []),
      ...status.federation.map(({ trustDomain, roots, problem }): Fact => {
        return ['Federation', `${trustDomain}, ${roots} ${roots === 1 ? 'root' : 'roots'}: ${problem || 'up to date'}`];
      }),
    ]),
    '',
    ...table([['KEY', 'STATE', 'ID', 'EXPIRES'], ...keys]),
  ];
}
