import { codedError } from '../engine.js';
import type { ImpatientClient } from './impatient-client.js';
import type { ServerFacts } from './servers.js';

export function commitWaitingError(): Error {
  return codedError('COMMIT_WAITING', 'a commit is still waiting; check the synchronous standby and the disk');
}

/**
 * Commits whose callers have been refused, and on which the server is still working. A session that waits for a
 * synchronous standby does not notice that its client has gone, so hanging up and connecting again would use up the
 * server's connections. Each keeps its place in the pool instead.
 */
export class WaitingCommits {
  private readonly sessions = new Map<ImpatientClient, ServerFacts>();

  get isEmpty(): boolean {
    return this.sessions.size === 0;
  }

  /** Resolves when the commit has ended, in whatever way. */
  async hold(client: ImpatientClient, facts: ServerFacts, commit: Promise<unknown>): Promise<void> {
    this.sessions.set(client, facts);
    await commit.catch(() => undefined);
    this.sessions.delete(client);
  }

  /** Gives up those that the server has done with, whose answers the network has lost. */
  async review(primary: ImpatientClient, server: string): Promise<void> {
    for (const [client, facts] of this.sessions) {
      const active = "SELECT 1 FROM pg_stat_activity WHERE pid = $1 AND state IN ('active', 'disabled')";
      const isWaiting = facts.server === server && (await primary.query(active, [facts.pid])).rows.length > 0;
      if (!isWaiting) client.drop();
    }
  }
}
