import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '@keybound/testing';
import type { TestCluster } from '@keybound/testing/cluster';

const CHECKOUT = join(import.meta.dirname, '../../..');
const folders = new WeakMap<TestCluster, string>();

/** The reader's working folder for this cluster. It starts with a copy of k8s/, which a test may edit. */
export function folderOf(cluster: TestCluster): string {
  if (!folders.has(cluster)) {
    const folder = scratchFolder();
    cpSync(join(CHECKOUT, 'k8s'), join(folder, 'k8s'), { recursive: true, dereference: true });
    folders.set(cluster, folder);
  }
  return folders.get(cluster);
}

/** The `sh` blocks between that heading of a page in docs/ and the next heading. */
export function commandsOf(page: string, heading: string): string[] {
  const text = readFileSync(join(CHECKOUT, 'docs', page), 'utf8');
  const blocks = [];
  let current;
  for (const [, title, indent, language, code] of text.matchAll(/^#+ ([^\n]*)|^( *)```(\w*)\n(.*?)^ *```/gms)) {
    current = title ?? current;
    if (current === heading && language === 'sh') blocks.push(code.replaceAll(new RegExp(`^${indent}`, 'gm'), ''));
  }
  if (blocks.length === 0) throw new Error(`docs/${page} has no commands under the heading "${heading}"`);
  return blocks;
}

/** Pastes that section's commands into a shell, all at once. */
export function follow(cluster: TestCluster, page: string, heading: string, env = {}) {
  return cluster.shell(commandsOf(page, heading).join(''), { env, cwd: folderOf(cluster) });
}
