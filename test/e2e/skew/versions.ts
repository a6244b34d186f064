import { execFileSync } from 'node:child_process';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { afterAll } from 'vitest';

/** The libraries of one built checkout, each with that checkout's dependencies. Its `testing` runs its own programs. */
function versionIn(name: string, checkout: string) {
  const load = createRequire(join(checkout, 'package.json'));
  return {
    name,
    grpc: load('@grpc/grpc-js'),
    sdk: load('@keybound/sdk'),
    verify: load('@keybound/verify'),
    verifyGrpc: load('@keybound/verify/grpc'),
    verifyHttps: load('@keybound/verify/https'),
    testing: load('@keybound/testing'),
    payments: load('./examples/dist/generated/billing/v1/payments.js'),
  };
}

export type Version = ReturnType<typeof versionIn>;

const releaseFolder = execFileSync(join(import.meta.dirname, 'build.sh'), { encoding: 'utf8' }).trim();

export const released = versionIn('released', releaseFolder);
export const current = versionIn('current', join(import.meta.dirname, '../../..'));
export const VERSIONS = [released, current];

afterAll(() => VERSIONS.forEach(({ testing }) => testing.cleanUp()));
