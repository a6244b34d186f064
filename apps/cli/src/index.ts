import { CommanderError } from 'commander';
import { CommandError, Exit, type ExitStatus } from './command.js';
import { createProgram } from './program.js';
import { cannotWrite, note, stderr, stdout } from './terminal.js';

// Errors whose message is written for the user. They are known by name, because importing each class would load the
// libraries of every command.
const EXPECTED = new Set([
  'CsrError',
  'FileError',
  'IdentityError',
  'IssuerError',
  'SpiffeError',
  'StartError',
  'UsageError',
]);

/** Runs the command that `args` name. It resolves, and never rejects, once all its output has been written. */
export async function main(args: readonly string[]): Promise<ExitStatus> {
  const status = await run(args).catch(report);
  const failure = await stdout.flush();
  if (failure) note(cannotWrite(failure));
  await stderr.flush();
  return failure ? Exit.failed : status;
}

async function run(args: readonly string[]): Promise<ExitStatus> {
  let status: ExitStatus = Exit.done;
  const program = await createProgram(args, (result) => (status = result));
  await program.parseAsync(args, { from: 'user' });
  return status;
}

function report(error: unknown): ExitStatus {
  // Commander has already printed the help or the mistake.
  if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.done : Exit.usage;
  if (error instanceof CommandError) error.lines.forEach(note);
  else if (error instanceof Error && EXPECTED.has(error.name)) note(error.message);
  else stderr.text(`keybound: unexpected failure: ${error instanceof Error ? (error.stack ?? '') : String(error)}`);
  return error instanceof Error && error.name === 'UsageError' ? Exit.usage : Exit.failed;
}
