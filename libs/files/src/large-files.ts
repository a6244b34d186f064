import { link, open, rm } from 'node:fs/promises';
import { TextDecoder } from 'node:util';
import { FileError, fileFailure } from './file-error.js';
import { openStream } from './open-stream.js';
import { encodingOf } from './read.js';
import { syncFolderOf, temporaryFor } from './write.js';

/** Creates a file from what `fill` appends. It appears whole and on disk, or not at all, and never replaces another. */
export async function createFileFrom<T>(
  path: string,
  mode: number,
  fill: (append: (text: string) => Promise<void>) => Promise<T>,
): Promise<T> {
  const fail = (cause: unknown) => Promise.reject(fileFailure('write', path, cause));
  const temporary = temporaryFor(path);
  const file = await open(temporary, 'wx', mode).catch(fail);
  try {
    const result = await fill((text) => file.appendFile(text).catch(fail));
    await file.sync().catch(fail);
    await file.close().catch(fail);
    await link(temporary, path).catch(fail);
    await syncFolderOf(path).catch(fail);
    return result;
  } finally {
    await file.close().catch(() => undefined);
    await rm(temporary, { force: true });
  }
}

/** A file of any size, a piece at a time. */
export async function* readChunks(path: string): AsyncGenerator<Buffer> {
  try {
    yield* openStream(path);
  } catch (cause) {
    throw fileFailure('read', path, cause);
  }
}

/** The lines of UTF-8 or UTF-16 text of any size, without LF or CRLF. readline would buffer a line of any length. */
export async function* decodeLines(
  chunks: AsyncIterable<Buffer>,
  name: string,
  maxLength: number,
): AsyncGenerator<string> {
  let line = '';
  for await (const text of decodeChunks(chunks, name)) {
    for (const [index, part] of text.split('\n').entries()) {
      if (index > 0) {
        yield line.endsWith('\r') ? line.slice(0, -1) : line;
        line = '';
      }
      line += part;
      if (line.length > maxLength)
        throw new FileError('too_large', `${name} has a line of over ${maxLength} characters`);
    }
  }
  if (line) yield line;
}

async function* decodeChunks(chunks: AsyncIterable<Buffer>, name: string): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  let unread = Buffer.alloc(0);
  for await (const chunk of chunks) {
    unread = Buffer.concat([unread, chunk]);
    if (!decoder && unread.length < 2) continue;
    decoder ??= new TextDecoder(encodingOf(unread, name));
    yield decoder.decode(unread, { stream: true });
    unread = Buffer.alloc(0);
  }
  yield (decoder ?? new TextDecoder()).decode(unread);
}
