import { writeSvidDirectory } from '@keybound/pki';
import { IssuerChannel, TokenServiceService } from '@keybound/protocol';
import { loadIdentity } from '@keybound/sdk';
import { accessPolicy, scratchFolder, workloadId, workloadIdentity } from '@keybound/testing';
import { CALLER, Issuer, NO_RATE_LIMIT } from './issuer.js';
import type { Options } from './options.js';
import { LOAD_CORE, pin, processorMs } from './processes.js';
import { count, percentile, type Row } from './report.js';

// More than the SDK keeps, so that every call asks the issuer.
const SERVICES = Array.from({ length: 1500 }, (_, index) => `billing/service${String(index)}`);
const RUNS = 7;

/** The issuer's processor time for a token, asked for one at a time: through the SDK, and on a bare kept connection. */
export async function measure(options: Options): Promise<Row[]> {
  const issuer = await Issuer.start(options, NO_RATE_LIMIT);
  await issuer.apply([workloadIdentity(CALLER), ...SERVICES.map((name) => accessPolicy(name, { [CALLER]: ['read'] }))]);
  const [files, svidDir] = [await issuer.join(CALLER), scratchFolder()];
  await writeSvidDirectory(svidDir, files);
  const identity = await loadIdentity({ issuer: issuer.address, svidDir });
  const channel = IssuerChannel.remote({
    address: issuer.address,
    roots: files.bundle.roots,
    credential: files.credential,
  });
  const clients = {
    kept: (audience: string) => channel.call(TokenServiceService.issueToken, { audience, scopes: [] }),
    sdk: (audience: string) => identity.token(audience),
  };
  const costOf = async (ask: (audience: string) => Promise<unknown>) => {
    const before = processorMs(issuer.program.pid);
    for (const name of SERVICES) await ask(workloadId(name));
    return (processorMs(issuer.program.pid) - before) / SERVICES.length;
  };

  pin(process.pid, LOAD_CORE);
  const runs = [];
  // The first warms the issuer up, and does not count.
  for (let run = 0; run <= RUNS; run++) runs.push({ kept: await costOf(clients.kept), sdk: await costOf(clients.sdk) });
  const issued = issuer.program.lines('token issued').length;
  if (issued !== 2 * runs.length * SERVICES.length) throw new Error('some calls did not reach the issuer');
  identity.close();
  channel.close();
  await issuer.stop();
  const counted = runs.slice(1);
  const ratios = counted.map(({ kept, sdk }) => sdk / kept);
  const median = (side: keyof typeof clients) =>
    `${percentile(
      counted.map((run) => run[side]),
      0.5,
    ).toFixed(2)} ms`;
  return [
    {
      'tokens a run': count(SERVICES.length),
      'kept connection': median('kept'),
      SDK: median('sdk'),
      ratio: percentile(ratios, 0.5).toFixed(2),
      range: `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`,
    },
  ];
}
