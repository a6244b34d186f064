import type { ObjectMeta } from '@keybound/kubernetes';
import type { WorkloadIdentitySpec } from '@keybound/resources';
import { z } from 'zod';

/** Lists the keys that came from `secretTemplate`. Only those are ever removed. */
const KEYS_ANNOTATION = 'keybound.dev/template-keys';

const keyList = z.array(z.string().max(320)).max(64);
const recordedKeys = z.object({ labels: keyList, annotations: keyList });

/** As in a merge patch, `null` stands for a key that is absent. */
type Entries = Readonly<Record<string, string | null>>;

export interface Template {
  readonly labels: Entries;
  readonly annotations: Entries;
}

export function wantedTemplate({ secretTemplate }: WorkloadIdentitySpec): Template {
  return { labels: secretTemplate?.labels ?? {}, annotations: secretTemplate?.annotations ?? {} };
}

/** What a Secret has now under the keys that the operator last took from a template. */
export function appliedTemplate({ labels = {}, annotations = {} }: ObjectMeta): Template {
  const keys = parseKeys(annotations[KEYS_ANNOTATION]);
  const pick = (from: typeof labels, names: readonly string[] = []) =>
    Object.fromEntries(names.map((name) => [name, Object.hasOwn(from, name) ? (from[name] ?? null) : null]));
  return { labels: pick(labels, keys?.labels), annotations: pick(annotations, keys?.annotations) };
}

/** The merge patch of a Secret's metadata that takes it from one template to the other. */
export function templatePatch(applied: Template | undefined, { labels, annotations }: Template): Template {
  const removing = (entries: Entries = {}) => Object.fromEntries(Object.keys(entries).map((name) => [name, null]));
  const keys = { labels: Object.keys(labels), annotations: Object.keys(annotations) };
  const record = keys.labels.length + keys.annotations.length > 0 ? JSON.stringify(keys) : null;
  return {
    labels: { ...removing(applied?.labels), ...labels },
    annotations: { ...removing(applied?.annotations), ...annotations, [KEYS_ANNOTATION]: record },
  };
}

// Whoever can spoil the annotation can change the labels too, so a spoilt one only counts as absent.
function parseKeys(json: string | undefined): z.infer<typeof recordedKeys> | undefined {
  try {
    return json === undefined ? undefined : recordedKeys.parse(JSON.parse(json));
  } catch {
    return undefined;
  }
}
