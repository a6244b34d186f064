import type { Outcome } from './contest.js';
import { OPTIONS_HELP, readOptions, type Options } from './options.js';
import { LOAD_CORE, pin, unpin } from './processes.js';
import { Program } from './program.js';
import { printTable, type Row } from './report.js';
import { printMarkdown, publishChart } from './results/publish.js';
import { MACHINE, save } from './results/saved.js';
import { printOutcome } from './results/tables.js';

// Each is loaded only when asked for, because some need more than Node.
type Loaders<Result> = Record<string, () => Promise<{ measure(options: Options): Promise<Result> }>>;

/** These run by default. A missed target is a figure to publish, and not a failure. */
const CONTESTS: Loaders<Outcome> = {
  tokens: () => import('./contests/tokens.js'),
  svids: () => import('./contests/svids.js'),
  verifier: () => import('./contests/verifier.js'),
  endpoints: () => import('./contests/endpoints.js'),
  scale: () => import('./contests/scale.js'),
  rest: () => import('./contests/rest.js'),
};
/** A missed target makes the exit status 1. */
const STRESSES: Loaders<Outcome> = {
  storm: () => import('./stress/storm.js'),
  soak: () => import('./stress/soak.js'),
};
/** They take no options, and are only printed. */
const TABLES: Loaders<Row[]> = {
  revocation: () => import('./revocation.js'),
  policy: () => import('./policy.js'),
  'sdk-tokens': () => import('./sdk-tokens.js'),
  agent: () => import('./agent.js'),
  operator: () => import('./operator.js'),
  cluster: () => import('./cluster.js'),
};
const SAVED = { ...CONTESTS, ...STRESSES };
const NAMES = [...Object.keys({ ...SAVED, ...TABLES }), 'report'];
const USAGE = `usage: npm run bench -- [OPTION]... [NAME]...
  ${NAMES.join(' ')}
  Without a name it runs the first ${String(Object.keys(CONTESTS).length)}. "report" prints the saved results as Markdown.
${OPTIONS_HELP}`;

const options = optionsOrUsage();
const names = options.names.length > 0 ? options.names : [...Object.keys(CONTESTS), 'report'];
// Exiting, unlike dying of a signal, ends the servers and removes their folders.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

console.log(`Node ${options.nodeVersion} on ${MACHINE}${options.isTrial ? ', as a trial' : ''}`);
for (const name of names) {
  const [saved, table] = [await SAVED[name]?.(), await TABLES[name]?.()];
  if (table) printTable(name, await table.measure(options));
  if (saved) {
    pin(process.pid, LOAD_CORE);
    const outcome = await saved.measure(options);
    printOutcome(name, outcome);
    save(options, name, outcome);
    if (name in STRESSES && outcome.findings.some(({ target }) => target && !target.met)) process.exitCode = 1;
  }
  await Program.stopAll();
  unpin(process.pid);
}
if (names.includes('report')) printMarkdown(options, Object.keys(SAVED));
if (names.some((name) => name in CONTESTS || name === 'report')) publishChart(options, Object.keys(CONTESTS));
process.exit();

function optionsOrUsage(): Options {
  try {
    const given = readOptions(process.argv.slice(2), NAMES);
    const unable = given.node === process.execPath ? undefined : given.names.find((name) => name in TABLES);
    if (unable)
      throw new TypeError(`${unable} does not take --node; put the folder that test/node/install.sh prints on PATH`);
    return given;
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    console.error(`${error.message}\n${USAGE}`);
    return process.exit(2);
  }
}
