export type FileErrorCode = 'not_found' | 'inaccessible' | 'too_large' | 'not_text';

/** A file could not be used. The message names the file and the cause, and never quotes its contents. */
export class FileError extends Error {
  override readonly name = 'FileError';

  constructor(
    readonly code: FileErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

const CAUSES: Partial<Record<string, string>> = {
  ENOENT: 'no such file or folder',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EISDIR: 'it is a folder, not a file',
  ENOTDIR: 'part of the path is not a folder',
  EEXIST: 'a file of that name is in the way',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the file would be larger than is allowed',
  EROFS: 'the file system is read-only',
  SILENT_PIPE: 'it is a pipe, and nothing has been written to it for a minute',
};

// What a shell would have dealt with, and an env file, a manifest or a script with CRLF line ends passes on.
const SLIPS: readonly (readonly [RegExp, string])[] = [
  [/^\s|\s$|\r/, 'no such file; the name has a stray space or line end'],
  [/^["']/, 'no such file; remove the quotes from the name'],
  [/^~\//, 'no such file; only a shell expands "~", so give the whole path'],
];

// A join token, a JWT or PEM, as `--token-file "$(cat token)"` would give.
const SECRET = /kbj_[\w-]{43}|eyJ[\w-]{10,}\.[\w-]{10,}\.|-----BEGIN /;

export function systemCodeOf(error: unknown): string {
  return error instanceof Error && 'code' in error ? String(error.code) : 'unknown error';
}

export function fileFailure(action: 'read' | 'write', name: string, cause: unknown): FileError {
  // The cause repeats the name, so it is left out too.
  if (SECRET.test(name)) {
    return new FileError('not_found', "a token or key was given in place of a file's name; put it in a file");
  }
  const code = systemCodeOf(cause);
  const slip = code === 'ENOENT' ? SLIPS.find(([pattern]) => pattern.test(name))?.[1] : undefined;
  const message = `cannot ${action} ${slip ? JSON.stringify(name) : name}: ${slip ?? CAUSES[code] ?? code}`;
  return new FileError(code === 'ENOENT' ? 'not_found' : 'inaccessible', message, { cause });
}
