import { requireMapping, validateScopes, type Requirements } from '../requirements.js';
import { refuseUnknownOptions } from '../unknown-options.js';
import type { WatchOptions } from '../verifier.js';

/** Methods are named by path, such as `/billing.Payments/Charge`. */
export interface MethodRules {
  /**
   * The scopes that each method needs; `[]` for any valid token. A method that is in neither this nor `public` is
   * refused, so a mistyped name locks a method and never opens it. Left out, every method takes any valid token.
   */
  readonly scopes?: Readonly<Record<string, readonly string[]>>;
  /** Methods that need no token. `/grpc.health.v1.Health/*` stands for a whole service. */
  readonly public?: readonly string[];
  /** Streaming methods whose calls may go on after their token has expired. */
  readonly outliveToken?: readonly string[];
}

export interface TokenRule {
  readonly requirements: Requirements;
  readonly watch: WatchOptions;
}

const METHOD = /^\/[\w.]+\/\w+$/;
const METHOD_OR_SERVICE = /^\/[\w.]+\/(?:\w+|\*)$/;

/** Checks the rules, and returns the way to look one up. */
export function readRules(rules: MethodRules): (path: string) => TokenRule | 'public' | 'unlisted' {
  requireMapping(rules, 'the rules must be an object with scopes, public or outliveToken');
  refuseUnknownOptions(rules, ['scopes', 'public', 'outliveToken']);
  // A list is refused below, by its first index, and an empty one locks every method.
  if (rules.scopes !== undefined && !Array.isArray(rules.scopes))
    requireMapping(
      rules.scopes,
      "scopes must be an object, such as { '/billing.Payments/Charge': ['payments.charge'] }",
    );
  const open = new Set(paths(rules.public, METHOD_OR_SERVICE));
  const lasting = new Set(paths(rules.outliveToken, METHOD));
  const scopes = rules.scopes && new Map(Object.entries(rules.scopes));
  const isPublic = (path: string) => open.has(path) || open.has(`${path.slice(0, path.lastIndexOf('/'))}/*`);
  for (const path of paths([...(scopes?.keys() ?? [])], METHOD)) {
    validateScopes(scopes?.get(path));
    if (isPublic(path)) throw new TypeError(`${path} is listed with scopes, and is also public`);
  }
  return (path) => {
    if (isPublic(path)) return 'public';
    const required = scopes ? scopes.get(path) : [];
    return required ? { requirements: { scopes: required }, watch: { outliveToken: lasting.has(path) } } : 'unlisted';
  };
}

function paths(names: readonly string[] = [], form: RegExp): readonly string[] {
  for (const name of names) {
    if (!form.test(name)) throw new TypeError(`"${name}" is not a method path such as /billing.Payments/Charge`);
  }
  return names;
}
