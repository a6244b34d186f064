import { Health, OpsServer, unable } from '@keybound/daemon/core';
import { metricsOf } from '@keybound/sdk/internal';
import type { AgentState } from './agent-state.js';

/** @param problems Further reasons not to be ready. */
export function probesOf(state: AgentState, problems: () => readonly string[]): OpsServer {
  let identityMetrics = () => '';
  state.onChange(() => (identityMetrics = () => metricsOf(state.rotation.rotator, state.rotation.feed.revocations)));
  const memory = 'process_resident_memory_bytes';
  const processMetrics = () =>
    `# HELP ${memory} Resident memory size in bytes\n# TYPE ${memory} gauge\n${memory} ${process.memoryUsage.rss()}\n`;
  return new OpsServer(
    {
      contentType: 'text/plain; version=0.0.4; charset=utf-8',
      metrics: () => Promise.resolve(identityMetrics() + processMetrics()),
    },
    new Health().add('identity', () =>
      (state.refusal ? [state.refusal.message] : problems()).flatMap((cause) => unable(cause) ?? []),
    ),
  );
}
