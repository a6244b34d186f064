import { SECOND, type Cancel, type Clock } from '@keybound/timing';
import type { Health, HealthReport } from './health.js';
import type { Logger } from './logger.js';

const LEVELS = { healthy: 'info', degraded: 'warn', unable: 'error' } as const;

/** In Prometheus's text format. Every series is always there, and no cause becomes a label. */
export function healthMetrics(health: Health): string {
  const { state, findings } = health.report();
  const states = Object.keys(LEVELS).map((each) => `{state="${each}"} ${Number(each === state)}`);
  const problems = health.parts.flatMap((part) =>
    ['degraded', 'unable'].map((each) => {
      const count = findings.filter((found) => found.part === part && found.state === each).length;
      return `{part="${part}",state="${each}"} ${count}`;
    }),
  );
  return (
    gauge('keybound_health_state', '1 for the state that this process is in', states) +
    gauge('keybound_health_problems', 'Problems that one part of this process has', problems)
  );
}

function gauge(name: string, help: string, samples: readonly string[]): string {
  return `# HELP ${name} ${help}\n# TYPE ${name} gauge\n${samples.map((sample) => `${name}${sample}\n`).join('')}`;
}

/** Looks each second, and logs when the state of any part has changed. */
export function logHealthChanges(health: Health, log: Logger, clock: Clock): Cancel {
  let logged = '';
  const look = () => {
    cancel = clock.after(SECOND, look);
    try {
      const report = health.report();
      if (outlineOf(report) !== logged) log[LEVELS[report.state]](report, 'health changed');
      logged = outlineOf(report);
    } catch (err) {
      if (logged !== 'unknown') log.error({ err }, 'a health check failed');
      logged = 'unknown';
    }
  };
  let cancel = clock.after(SECOND, look);
  return () => cancel();
}

// Without the causes, which can hold an age that differs at every look.
function outlineOf({ findings }: HealthReport): string {
  return findings.map(({ part, state }) => `${part} ${state}`).join();
}
