// What the issuer has promised. It knows nothing of how the issuer works, and goes by the true time.
import type { X509Svid } from '@keybound/spiffe';

/** `maybe` follows a request that failed, or got no answer. The issuer may then have done it or not. */
export type Fact = 'yes' | 'maybe' | 'no';

export function raised(fact: Fact, to: Fact): Fact {
  return fact === 'yes' || to === 'no' ? fact : to;
}

/** The certificates that descend from one join token, or one that the administrator minted. */
export interface Line {
  readonly workload: string;
  /** For a line from a join token: which life of its WorkloadIdentity that was made in. */
  readonly life: number | undefined;
  revoked: Fact;
}

interface Signed {
  readonly name: string;
  readonly expiresAt: number;
  /** Whether its key is no longer to be trusted. One that a wrong clock dated may go at any time. */
  dropped: Fact;
}

export interface Certificate extends Signed {
  readonly svid: X509Svid;
  readonly line: Line;
}

export interface Token extends Signed {
  readonly claims: Readonly<Record<string, unknown>>;
  readonly keyId: string | undefined;
  readonly line: Line;
  revoked: Fact;
}

export interface JoinToken {
  readonly name: string;
  readonly secret: string;
  readonly workload: string;
  readonly life: number;
  readonly expiresAt: number;
  /** Used, or cancelled by a compromise. */
  spent: Fact;
}

/** Each value under a name such as `identity sim/a`, `policy` or `ban sim/a`. */
export type Resources = ReadonlyMap<string, string>;

export class Model {
  resources: Resources = new Map();
  /** What the resources are instead, if the last change was made although it failed. */
  otherResources: Resources | undefined;
  certificates: Certificate[] = [];
  tokens: Token[] = [];
  readonly joinTokens: JoinToken[] = [];
  /** The root that a rotation was to put in service, which must be published at least until then. */
  nextRoot: { readonly id: string; readonly activeAt: number } | undefined;
  /** The serial of each root and the ID of each token key that was ever published, and those that were compromised. */
  readonly published = new Set<unknown>();
  readonly compromised = new Set<unknown>();
  private readonly deletions = new Map<string, number>();
  private names = 0;

  newName(kind: string): string {
    return `${kind}-${String(++this.names)}`;
  }

  lifeOf(workload: string): number {
    return this.deletions.get(workload) ?? 0;
  }

  exists(workload: string): boolean {
    return this.resources.has(`identity ${workload}`);
  }

  isBanned(workload: string): boolean {
    return this.resources.has(`ban ${workload}`);
  }

  adopt(resources: Resources): void {
    for (const key of this.resources.keys()) {
      const [kind, workload = ''] = key.split(' ');
      if (kind === 'identity' && !resources.has(key)) this.deletions.set(workload, this.lifeOf(workload) + 1);
    }
    this.resources = resources;
    this.otherResources = undefined;
  }

  dropKeys(fact: Fact): void {
    for (const signed of [...this.certificates, ...this.tokens]) signed.dropped = raised(signed.dropped, fact);
    this.nextRoot = undefined;
    if (fact === 'yes') for (const id of this.published) this.compromised.add(id);
  }

  /** Nothing more is owed for what has expired by `time`. */
  expire(time: number): void {
    this.certificates = this.certificates.filter(({ expiresAt }) => time < expiresAt);
    this.tokens = this.tokens.filter(({ expiresAt }) => time < expiresAt);
    for (const token of this.joinTokens) if (time >= token.expiresAt) token.spent = raised(token.spent, 'maybe');
    if (this.nextRoot && time >= this.nextRoot.activeAt) this.nextRoot = undefined;
  }
}
