import { Refusal } from '../refusal.js';

const MAX_PARAMETERS = 64;
const SAFE_NAME = /^[a-z_]{1,24}$/;
// These may be repeated: RFC 8707 section 2, and RFC 8693 section 2.1.
const TARGETS = ['resource', 'audience'];

/** The parameters of an OAuth request, under the rules of RFC 6749 section 3.2. */
export class OAuthForm {
  /** Whether `resource` or `audience` has values that differ. */
  readonly namesSeveralTargets: boolean = false;
  private readonly values = new Map<string, string>();

  /** @param body The form as text, or `undefined` if the request had no body. */
  constructor(body: string | undefined) {
    const parameters = new URLSearchParams(body);
    if (parameters.size > MAX_PARAMETERS) {
      throw new Refusal('invalid_request', `there are more than ${MAX_PARAMETERS} parameters`);
    }
    for (const [name, value] of parameters) {
      // A parameter without a value counts as absent.
      if (value === '') continue;
      const earlier = this.values.get(name);
      if (earlier === undefined) this.values.set(name, value);
      else if (TARGETS.includes(name)) this.namesSeveralTargets ||= value !== earlier;
      else throw new Refusal('invalid_request', `${SAFE_NAME.test(name) ? name : 'a parameter'} is repeated`);
    }
  }

  optional(name: string): string | undefined {
    return this.values.get(name);
  }

  required(name: string): string {
    const value = this.optional(name);
    if (value === undefined) throw new Refusal('invalid_request', `${name} is required in the form body`);
    return value;
  }
}
