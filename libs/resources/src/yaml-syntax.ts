import { CST, Lexer, Parser } from 'yaml';
import { DocumentError, MAX_DEPTH, MAX_ENTRIES, TOO_WIDE, tooDeep, WIDE_FIELDS, type Position } from './document.js';
import { detachItems, keyBeingRead, openList } from './yaml-lists.js';

/** What the composer needs for one document, or for the finished items of a long list. */
export interface Syntax {
  readonly tokens: readonly CST.Token[];
  readonly isUnfinished: boolean;
}

export const LIMITS = {
  /** In one resource, which the parser holds whole. The largest AccessPolicy has 280,000. */
  words: 400_000,
  entries: MAX_ENTRIES,
  /** In a row, with at most a comment. */
  blankLines: 1_000_000,
  /** How much of a list is parsed before it is passed on. */
  partWords: 10_000,
};

// Room for the largest resource, indented. Unquoting a value takes 30 bytes for each character.
const MAX_VALUE_MIB = 4;

/** Parses `text` a piece at a time. `at` places an offset in the document that comes next. */
export function* syntaxOf(text: string, limits: typeof LIMITS, at: (offset: number) => Position): Generator<Syntax> {
  const parser = new Parser();
  let tokens: CST.Token[] = [];
  let [words, held, head, items, isFirst] = [0, 0, 0, 0, true];
  const hasDocument = () => tokens.at(-1)?.type === 'document' || tokens.at(-1)?.type === 'doc-end';
  function* finish(): Generator<Syntax, void> {
    yield { tokens, isUnfinished: false };
    [tokens, words, held, head, isFirst] = [[], 0, 0, 0, false];
  }

  let blankLines = 0;
  const skipLine = (length: number) => {
    parser.offset += length;
    if (++blankLines <= limits.blankLines) return;
    throw new DocumentError(
      at(parser.offset),
      [],
      `has more than ${limits.blankLines} empty or comment lines in a row`,
    );
  };

  for (const lexeme of lexemesOf(text, skipLine)) {
    blankLines = 0;
    if (lexeme.length > MAX_VALUE_MIB * 2 ** 20) {
      throw new DocumentError(at(parser.offset), [], `has a value or comment of more than ${MAX_VALUE_MIB} MiB`);
    }
    for (const token of parser.next(lexeme)) {
      if (token.type === 'directive' && hasDocument()) yield* finish();
      if (['directive', 'document', 'doc-end', 'error'].includes(token.type)) tokens.push(token);
      // The composer reports it with the document at hand. Every token after it may be another.
      if (token.type === 'error') return yield* finish();
    }
    if (parser.stack[0]?.type === 'document' && hasDocument()) yield* finish();
    // The stack also holds the document and the value being read.
    if (parser.stack.length > MAX_DEPTH + 2) throw tooDeep(at(parser.offset));
    if (lexeme === CST.SCALAR || isBlank(lexeme)) continue;
    if (++words > limits.words) {
      throw new DocumentError(at(parser.offset), [], 'is too long for one resource; put "---" between resources');
    }
    const list = openList(parser);
    if (isTooWide(parser, list, limits.entries)) throw new DocumentError(at(parser.offset), [], TOO_WIDE);
    if (list) held++;
    else head++;
    // What stands before the list is composed again with each part, so a part is never the smaller.
    const part = held > Math.max(limits.partWords, head) ? detachItems(parser) : undefined;
    if (part) {
      yield { tokens: [...tokens, part], isUnfinished: true };
      held = 0;
    } else if (list && list.items.length > items) words = 0;
    items = list?.items.length ?? 0;
  }
  tokens.push(...parser.end());
  if (tokens.length > 0 || isFirst) yield* finish();
}

function isTooWide({ stack }: Parser, list: CST.Token | undefined, limit: number): boolean {
  return stack.some((token, depth) => {
    if (token === list || !('items' in token) || token.items.length <= limit) return false;
    return !WIDE_FIELDS.includes(keyBeingRead(stack[depth - 1]));
  });
}

// The parser would keep each comment and line end. Lines that have nothing else are left out, and `skip` is told.
function* lexemesOf(text: string, skip: (length: number) => void): Generator<string> {
  // The blanks at the start of a line, until the line turns out to have more.
  let blanks: string[] | undefined;
  let isScalar = false;
  for (const lexeme of new Lexer().lex(text)) {
    const endsLine = !isScalar && (lexeme === '\n' || lexeme === '\r\n');
    if (blanks && endsLine) {
      skip(blanks.reduce((sum, { length }) => sum + length, lexeme.length));
      if (blanks.length > 0) blanks = [];
    } else if (blanks && isBlank(lexeme) && lexeme.length <= MAX_VALUE_MIB * 2 ** 20) {
      blanks.push(lexeme);
    } else {
      if (blanks?.length) yield* blanks;
      yield lexeme;
      blanks = endsLine ? [] : undefined;
      isScalar = !isScalar && lexeme === CST.SCALAR;
    }
  }
}

function isBlank(lexeme: string): boolean {
  return ' \t\r\n#'.includes(lexeme.charAt(0));
}
