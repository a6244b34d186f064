import type { X509Certificate } from 'node:crypto';

export type Roots = readonly X509Certificate[];

export function includesRoot(roots: Roots, { raw }: X509Certificate): boolean {
  return roots.some((root) => root.raw.equals(raw));
}

/** Those of `before` that `after` lacks. */
export function droppedRoots(before: Roots, after: Roots): Roots {
  return before === after ? [] : before.filter((root) => !includesRoot(after, root));
}
