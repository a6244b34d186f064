import { degraded, Health, logOutputOf, OpsServer, unable, type Finding, type Logger } from '@keybound/daemon/core';
import { metricsOf, type Rotation } from '@keybound/sdk/internal';
import { formatDuration, MINUTE } from '@keybound/timing';
import type { AgentState } from './agent-state.js';

/** All but the health of the files, which those who write them add. */
export function healthOf(state: AgentState, log: Logger): Health {
  return new Health()
    .add('identity', () => unable(state.refusal?.message) ?? identityFinding(state.rotation))
    .add('log', () => degraded(logOutputOf(log)?.problem));
}

export function probesOf(state: AgentState, health: Health, log: Logger): OpsServer {
  let identityMetrics = () => '';
  state.onChange(() => (identityMetrics = () => metricsOf(state.rotation.rotator, state.rotation.feed.revocations)));
  const memory = 'process_resident_memory_bytes';
  const processMetrics = () =>
    `# HELP ${memory} Resident memory size in bytes\n# TYPE ${memory} gauge\n${memory} ${process.memoryUsage.rss()}\n`;
  const metrics = () => Promise.resolve(identityMetrics() + processMetrics());
  return new OpsServer({ contentType: 'text/plain; version=0.0.4; charset=utf-8', metrics }, health, log);
}

function identityFinding({ rotator, feed }: Rotation): Finding | undefined {
  const { isVouchedFor, isEarly, renewals } = rotator;
  if (!isVouchedFor) return unable('the certificate is under a root that the issuer has dropped');
  if (isEarly) return unable("the certificate is not valid yet; check this machine's clock");
  if (renewals.problem !== undefined) return degraded(`cannot renew the certificate: ${renewals.problem}`);
  if (!feed.isLive)
    return degraded('it has started on saved roots and revocations, and has not reached the issuer since');
  if (feed.revocations.ageMs < MINUTE) return undefined;
  return degraded(`the issuer has not confirmed its roots and revocations for over ${formatDuration(MINUTE)}`);
}
