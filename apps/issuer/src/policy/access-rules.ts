import { patternsOf } from '@keybound/protocol';
import type { ResourceOf } from '@keybound/resources';
import type { SpiffeId } from '@keybound/spiffe';
import { parseDuration } from '@keybound/timing';

type AccessPolicy = ResourceOf<'AccessPolicy'>;

export interface Rule {
  readonly policy: AccessPolicy;
  /** Its position in `spec.allow`. */
  readonly index: number;
  /** A SPIFFE ID, a prefix of them, or the name of an OAuthClient, which can look like neither. */
  readonly from: string;
  readonly scopes: readonly string[];
  readonly tokenTtlMs: number | undefined;
  /** Present in a rule for token exchange, and in a client's rule that is only for some users. */
  readonly onBehalfOf: readonly string[] | undefined;
}

/** The rules of all the policies that protect one service. Immutable. */
export class AccessRules {
  static readonly NONE = new AccessRules([]);
  private byPattern: Map<string, Rule[]> | undefined;

  private constructor(readonly policies: readonly AccessPolicy[]) {}

  with(policy: AccessPolicy): AccessRules {
    return new AccessRules([...this.policies, policy]);
  }

  /** `undefined` if that was the last policy. */
  without(policy: AccessPolicy): AccessRules | undefined {
    const rest = this.policies.filter((other) => other !== policy);
    return rest.length > 0 ? new AccessRules(rest) : undefined;
  }

  /** The rules for a caller that acts for `subject` or, without one, for itself. No rule serves for both. */
  matching(caller: SpiffeId, subject?: string): Rule[] {
    return this.naming(caller).filter(({ onBehalfOf }) =>
      subject === undefined ? !onBehalfOf : onBehalfOf && covers(onBehalfOf, subject),
    );
  }

  /** Why no rule is {@link matching}, if that is because those for the caller all have `onBehalfOf`, or all lack it. */
  capacityMismatch(caller: SpiffeId, subject?: string): string | undefined {
    const rules = this.naming(caller);
    const isExchange = subject !== undefined;
    if (rules.length === 0 || rules.some(({ onBehalfOf }) => (onBehalfOf !== undefined) === isExchange))
      return undefined;
    return isExchange
      ? 'its rules have no onBehalfOf, so add one that has'
      : "its rules are only for acting for others, so pass the SDK's onBehalfOf, or add a rule without one";
  }

  /** The rules for an OAuthClient that acts for `user` or, while that is not yet known, for anyone. */
  matchingClient(client: string, user?: string): Rule[] {
    return this.withFrom(client).filter(
      ({ onBehalfOf }) => user === undefined || !onBehalfOf || covers(onBehalfOf, user),
    );
  }

  /** Each `from` and `client` that a rule has. */
  get patterns(): string[] {
    return [...(this.byPattern ??= this.group()).keys()];
  }

  withFrom(pattern: string): readonly Rule[] {
    return (this.byPattern ??= this.group()).get(pattern) ?? [];
  }

  /** Those of {@link patterns} that match a caller which `pattern` matches too. */
  overlapping(pattern: string): string[] {
    const wider = patternsOf(pattern).filter((other) => this.withFrom(other).length > 0);
    if (!pattern.endsWith('/*')) return wider;
    return [...wider, ...this.patterns.filter((other) => other.startsWith(pattern.slice(0, -1)))];
  }

  /** Looks up the ID and each of its prefixes, so the cost does not grow with the number of rules. */
  private naming(caller: SpiffeId): Rule[] {
    return patternsOf(caller.toString()).flatMap((pattern) => this.withFrom(pattern));
  }

  private group(): Map<string, Rule[]> {
    const byPattern = new Map<string, Rule[]>();
    for (const policy of this.policies) {
      const { tokenTtl, allow } = policy.spec;
      const tokenTtlMs = tokenTtl === undefined ? undefined : parseDuration(tokenTtl);
      for (const [index, { client = '', from = client, scopes = [], onBehalfOf }] of allow.entries()) {
        const rules = byPattern.get(from) ?? [];
        rules.push({ policy, index, from, scopes, tokenTtlMs, onBehalfOf });
        byPattern.set(from, rules);
      }
    }
    return byPattern;
  }
}

function covers(onBehalfOf: readonly string[], subject: string): boolean {
  return patternsOf(subject).some((pattern) => onBehalfOf.includes(pattern));
}
