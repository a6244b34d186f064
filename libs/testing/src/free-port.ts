import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';

/** Below the ports that the system hands out by itself, to connections and to whoever listens on port 0. */
const [FIRST, END] = [20_000, 30_000];
const ATTEMPTS = 100;

/** A loopback port that nothing listens on. No other test gets it, even while its server is stopped. */
export async function freePort(): Promise<number> {
  let cause: unknown;
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = randomInt(FIRST, END);
    // Holding the same number for UDP claims it among the test processes, until this one ends.
    const claim = createSocket('udp4').unref();
    try {
      await once(claim.bind(port, '127.0.0.1'), 'listening');
      const server = createServer().listen(port, '127.0.0.1');
      await once(server, 'listening');
      await once(server.close(), 'close');
      return port;
    } catch (error) {
      claim.close();
      cause = error;
    }
  }
  throw new Error(`none of ${ATTEMPTS} ports was free`, { cause });
}
