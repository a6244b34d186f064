import { fstatSync, fsyncSync, writeFileSync } from 'node:fs';
import { CommandError } from './command.js';

// Control characters can rewrite the screen or fake a line, and format characters can reorder or hide text.
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** Spells out what a terminal would act on. The escapes are JSON's, so a line of JSON keeps its meaning. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) =>
    character
      .split('')
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
      .join(''),
  );
}

/** Standard output or standard error. Everything that a short command says goes through one. */
class Output {
  private written: Promise<void> | undefined;
  private failure: NodeJS.ErrnoException | undefined;

  constructor(private readonly name: 'stdout' | 'stderr') {}

  line(text: string): void {
    this.lines([text]);
  }

  lines(lines: readonly string[]): void {
    if (lines.length > 0) this.write(`${lines.map(printable).join('\n')}\n`);
  }

  /** For text that this program laid out, in which every line break is meant. */
  text(text: string): void {
    this.lines(text.replace(/\n$/, '').split('\n'));
  }

  json(value: unknown): void {
    this.text(JSON.stringify(value, null, 2));
  }

  /** For data that a program will read: nothing is escaped. It rejects if the data could not be written. */
  async data(text: string): Promise<void> {
    this.write(text);
    await this.requireWritten();
  }

  /**
   * For output that is the whole point of a command, such as a token. It rejects unless all has been written, and to a
   * file flushed. Here a reader that left is a failure too.
   */
  async deliver(): Promise<void> {
    await this.requireWritten();
    if (this.isFile) this.attempt(() => fsyncSync(process[this.name].fd));
    await this.requireWritten();
  }

  /** Waits until all is written, and returns the error if it was not. A reader that left, as `head` does, is none. */
  async flush(): Promise<NodeJS.ErrnoException | undefined> {
    await this.written;
    return this.failure?.code === 'EPIPE' ? undefined : this.failure;
  }

  private write(text: string): void {
    const stream = process[this.name];
    if (this.isFile) {
      // Node's own stream takes a short write, as on a disk that fills, for a whole one.
      this.attempt(() => writeFileSync(stream.fd, Buffer.from(text)));
      return;
    }
    if (!this.written) stream.on('error', () => undefined);
    this.written = new Promise((resolve) => {
      stream.write(text, (error) => {
        this.failure ??= error ?? undefined;
        resolve();
      });
    });
  }

  private async requireWritten(): Promise<void> {
    await this.written;
    const { failure } = this;
    // It is reported once.
    this.failure = undefined;
    if (failure) throw new CommandError(cannotWrite(failure));
  }

  private attempt(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.failure ??= error as NodeJS.ErrnoException;
    }
  }

  private get isFile(): boolean {
    // With `bigint`: after a plain stat of a pipe or a socket, Node's realpath follows no link, and a module loads twice.
    return fstatSync(process[this.name].fd, { bigint: true }).isFile();
  }
}

export function cannotWrite({ code, message }: NodeJS.ErrnoException): string {
  return `cannot write to standard output: ${code ?? message}`;
}

export const stdout = new Output('stdout');
export const stderr = new Output('stderr');

/** A remark that is not part of the result. */
export function note(text: string): void {
  stderr.line(`keybound: ${text}`);
}
