import { cpSync, readFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { run, scratchFolder } from '@keybound/testing';

export const CHECKOUT = join(import.meta.dirname, '../../../..');

/** Stands in for a container image. */
export interface Image {
  /** A folder of this machine, and where containers see it. */
  readonly folder: string;
  readonly mountPath: string;
  readonly env: Record<string, string>;
  readonly entrypoint: string[];
}

const [BUILD_STAGE, FINAL_STAGE] = readFileSync(join(CHECKOUT, 'Dockerfile'), 'utf8')
  .replaceAll('\\\n', '')
  .split(/^FROM .*$/m)
  .slice(1);

const argumentsOf = (stage: string, instruction: string) =>
  [...stage.matchAll(new RegExp(`^${instruction} (.*)$`, 'gm'))].map((match) => match[1]);
const envOf = (stage: string) => Object.fromEntries(argumentsOf(stage, 'ENV').map((pair) => pair.split('=')));
const [, BUILT_FOLDER, MOUNT_PATH] = argumentsOf(FINAL_STAGE, 'COPY')[0].split(' ');

/** The built checkout as it is, which takes no time. */
export function checkoutImage(): Image {
  const entrypoint = [`${MOUNT_PATH}/apps/cli/bin/keybound.js`];
  return { folder: CHECKOUT, mountPath: MOUNT_PATH, env: envOf(FINAL_STAGE), entrypoint };
}

/** Runs the Dockerfile's steps in a scratch folder, with this machine's Node in place of the base image's. */
export async function buildImage(): Promise<Image> {
  const cwd = scratchFolder();
  cpSync(CHECKOUT, cwd, { recursive: true, filter: isInContext });
  const env = { ...process.env, ...envOf(BUILD_STAGE), npm_config_nodedir: dirname(dirname(process.execPath)) };
  // What the test runner and an outer `npm run` have set would not be there in a real build.
  Object.assign(env, { NODE_ENV: undefined, npm_config_local_prefix: undefined });
  for (const step of argumentsOf(BUILD_STAGE, 'RUN')) {
    const { status, stdout, stderr } = await run('sh', ['-c', step], { cwd, env });
    if (status !== 0) throw new Error(`RUN ${step}\n${stdout}${stderr}`);
  }
  return {
    ...checkoutImage(),
    folder: join(cwd, relative(argumentsOf(BUILD_STAGE, 'WORKDIR')[0], BUILT_FOLDER)),
    entrypoint: JSON.parse(argumentsOf(FINAL_STAGE, 'ENTRYPOINT')[0]),
  };
}

const IGNORE_RULES = readFileSync(join(CHECKOUT, '.dockerignore'), 'utf8').split('\n');

// Knows only the two kinds of rule that the file has.
function isInContext(path: string): boolean {
  const name = relative(CHECKOUT, path);
  const isOnPathOf = (rule: string) => `!${name}/`.startsWith(`${rule}/`) || rule.startsWith(`!${name}/`);
  return name === '' || (IGNORE_RULES.some(isOnPathOf) && !IGNORE_RULES.includes(`**/${basename(path)}`));
}
