type Claims = Readonly<Record<string, unknown>>;

/** Who a token is about and who holds it, by names that no two issuers can share. */
export interface Parties {
  readonly subject: string;
  readonly clientId: string;
  /** The current actor first. */
  readonly actors: readonly string[];
}

/** The most actors that a token can have. */
export const MAX_ACTORS = 4;

// 255 is the limit of OpenID Connect Core, section 2. A name must be safe in a header and a log line.
const OUTSIDE_NAME = /^(?!spiffe:)[\x21-\x7e](?:[\x20-\x7e]{0,253}[\x21-\x7e])?$/i;

/** The `sub` of each nested `act` (RFC 8693 section 4.1), outermost first. `undefined` if malformed or too deep. */
export function actorsOf(claims: Claims): string[] | undefined {
  const actors: string[] = [];
  for (let { act } = claims; act !== undefined;) {
    if (!isMapping(act) || typeof act.sub !== 'string' || actors.push(act.sub) > MAX_ACTORS) return undefined;
    act = act.act;
  }
  return actors;
}

/** What can be revoked of each token from which this one descends, the latest first. */
export function earlierTokensOf({ exchanged_from: tokens }: Claims): Claims[] {
  return Array.isArray(tokens) ? tokens.filter(isMapping) : [];
}

/**
 * The parties to another authorization server's token, each as `<issuer URL>#<its name there>`. An issuer's URL has no
 * fragment, so none can name another's subject, or a workload. `undefined` if a name is missing or unfit, or poses as a
 * SPIFFE ID.
 */
export function outsidePartiesOf(issuerUrl: string, claims: Claims): Parties | undefined {
  const { sub, client_id: client } = claims;
  const actors = actorsOf(claims);
  if (!isOutsideName(sub) || !isOutsideName(client) || !actors?.every(isOutsideName)) return undefined;
  const qualify = (name: string) => `${issuerUrl}#${name}`;
  return { subject: qualify(sub), clientId: qualify(client), actors: actors.map(qualify) };
}

function isOutsideName(name: unknown): name is string {
  return typeof name === 'string' && OUTSIDE_NAME.test(name);
}

function isMapping(value: unknown): value is Claims {
  return typeof value === 'object' && value !== null;
}
