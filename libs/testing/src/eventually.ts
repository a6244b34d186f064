import { setTimeout } from 'node:timers/promises';

/** Repeats `attempt` until it stops throwing, and fails with its last error once the time is up. */
export async function eventually<T>(attempt: () => T | Promise<T>, timeoutMs = 15_000): Promise<T> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    const started = performance.now();
    try {
      return await attempt();
    } catch (error) {
      if (performance.now() > deadline) throw error;
      // An attempt that starts a process would otherwise take the processor from whatever it is waiting for.
      await setTimeout(Math.min(Math.max(performance.now() - started, 50), 1000));
    }
  }
}
