import type { HealthState } from '@keybound/daemon/core';
import type { GetStatusResponse, HealthFinding } from '@keybound/protocol';

/** A partner whose endpoint fails, while its last roots still hold, is no reason for a script to take this issuer for broken. */
export function isOwnFault({ part }: HealthFinding): boolean {
  return part !== 'federation-refresh';
}

/** An issuer of release 0.1 sends no findings. It says only why it is not ready. */
export function healthOf(status: Pick<GetStatusResponse, 'findings' | 'problems'>): {
  health: HealthState;
  findings: HealthFinding[];
} {
  const findings =
    status.findings.length > 0
      ? status.findings
      : status.problems.map((cause) => ({ part: 'issuer', state: 'unable', cause }));
  if (status.problems.length > 0) return { health: 'unable', findings };
  return { health: findings.length > 0 ? 'degraded' : 'healthy', findings };
}
