import { systemClock } from '@keybound/timing';
import { pino, stdTimeFunctions, type DestinationStream, type LevelWithSilent, type Logger } from 'pino';
import { LogOutput } from './log-output.js';
import { withoutBlocking, writeToStderr } from './standard-streams.js';

export type { Logger };

const outputs = new WeakMap<Logger, LogOutput>();

/** One JSON object a line, on standard output. Log an error as `{ err }`. */
export function createLogger(name: string, level: LevelWithSilent, stream?: DestinationStream): Logger {
  // At every level, since audit lines may be among them.
  const onDropped = (count: number) => log.child({}, { level: 'warn' }).warn({ count }, 'log lines were dropped');
  const output = stream ?? standardOutput(onDropped);
  const log: Logger = pino(
    {
      level,
      base: { name },
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { err: describeError },
    },
    output,
  );
  if (output instanceof LogOutput) outputs.set(log, output);
  return log;
}

/** Where the lines of a logger from {@link createLogger} go, unless it was given a stream of another kind. */
export function logOutputOf(log: Logger): LogOutput | undefined {
  return outputs.get(log);
}

// Only these fields: libraries hang whole requests and query parameters on their errors, credentials included.
function describeError(error: unknown): object {
  if (!(error instanceof Error)) return { message: String(error) };
  const code = 'code' in error ? error.code : undefined;
  return { type: error.name, code, message: error.message, stack: code === undefined ? error.stack : undefined };
}

function standardOutput(onDropped: (count: number) => void): LogOutput {
  const say = (text: string) => writeToStderr(`keybound: ${text}\n`);
  const output = new LogOutput({
    writeSome: withoutBlocking('stdout'),
    clock: systemClock,
    onStuck: (problem) => say(`cannot write the log: ${problem}`),
    onRecovered(droppedLines) {
      say('the log is being written again');
      if (droppedLines > 0) onDropped(droppedLines);
    },
  });
  process.once('exit', () => {
    const unwritten = output.finish(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1));
    if (unwritten.length === 0) return;
    // They may be the only record of a revocation.
    say(`${output.backlogBytes} bytes of the log were not written; they follow, as far as there is room`);
    unwritten.forEach(writeToStderr);
  });
  return output;
}
