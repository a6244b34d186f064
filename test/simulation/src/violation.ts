/** The promises that the simulation holds the issuer to. */
export type Property =
  | 'what was acknowledged is kept'
  | 'what was revoked stays refused'
  | 'a join token works once'
  | 'healthy means that its certificates verify'
  | 'it recovers within a minute';

export class Violation extends Error {
  constructor(
    readonly property: Property,
    detail: string,
  ) {
    super(`${property}: ${detail}`);
  }
}
