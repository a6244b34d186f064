import { parseDuration, SECOND } from '@keybound/timing';
import { z } from 'zod';

export const MIN_TTL_MS = 5 * SECOND;

// Patterns also go into the CRDs, so they keep to the syntax that Go's regular expressions share with JavaScript's.
const LABEL = '[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?';
const NAME_PART = '[a-z0-9]([-a-z0-9]*[a-z0-9])?';

export const namespaceName = z
  .string()
  .regex(new RegExp(`^${LABEL}$`), 'must be at most 63 lower-case letters, digits and inner dashes');

export const objectName = z
  .string()
  .max(253, { abort: true })
  .regex(
    new RegExp(`^${NAME_PART}(\\.${NAME_PART})*$`),
    'must be lower-case letters, digits, and inner dashes and dots',
  );

export const dnsName = z
  .string()
  .max(253, { abort: true })
  .regex(new RegExp(`^(\\*\\.)?${LABEL}(\\.${LABEL})*$`), 'must be a lower-case DNS name, such as checkout.shop.svc');

export const ttl = z
  .string({ error: 'must be a duration with a unit, such as 90s or 1h30m' })
  .max(32, { abort: true })
  .superRefine(
    parsesWith((text) => {
      if (parseDuration(text) < MIN_TTL_MS) throw new Error('must be at least 5s');
    }),
  )
  // The same rules for the API server, which cannot run the check above.
  .meta({
    'x-kubernetes-validations': [
      {
        rule: "self.matches('^([0-9]{1,5}d)?([0-9]{1,6}h)?([0-9]{1,8}m)?([0-9]{1,9}s)?$')",
        message: 'must be a duration in whole days, hours, minutes and seconds, such as 90s or 1h30m',
      },
      { rule: "!self.matches('^(0+d)?(0+h)?(0+m)?(0*[0-4]s)?$')", message: 'must be at least 5s' },
    ],
  });

/**
 * Marks a field that narrows what a resource allows. The API server would drop an empty one, as an unset template
 * variable gives. With this it keeps it, so that the CRD can refuse it.
 */
export const NARROWS = { nullable: true };

/** Marks a mapping in which a misspelt field would be a lost restriction. The API server keeps it, for the same end. */
export const KEEPS_UNKNOWN = { 'x-kubernetes-preserve-unknown-fields': true };

/** Turns a parser that throws into a check, so that a schema and the code behind it cannot disagree. */
export function parsesWith(parse: (text: string) => unknown) {
  return (text: string, context: z.RefinementCtx): void => {
    try {
      parse(text);
    } catch (error) {
      context.addIssue({ code: 'custom', message: error instanceof Error ? error.message : 'is not valid' });
    }
  };
}
