// With the default lifetimes a test would end before any workload needed the issuer again, and so show nothing.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { eventually, workloadId } from '@keybound/testing';
import { expect } from 'vitest';

export const LIFETIME = '2m';
const CALLERS = ['checkout', 'reports', 'refunds'].map((name) => workloadId(`example-shop/${name}`));
const SERVICE = workloadId('example-billing/invoices');

export function replaceIn(file: string, old: string, replacement: string): void {
  const text = readFileSync(file, 'utf8');
  if (!text.includes(old)) throw new Error(`${file} does not have ${JSON.stringify(old)}`);
  writeFileSync(file, text.replace(old, replacement));
}

/** Edits a copy of k8s/, so that the certificate of the example's service is short-lived. */
export function shortenServiceCertificate(folder: string): void {
  const spec = 'spec:\n  serviceAccountName: invoices\n';
  replaceIn(join(folder, 'k8s/example/invoices.yaml'), `${spec}---`, `${spec}  ttl: ${LIFETIME}\n---`);
}

/** Waits until the issuers that run now have given each caller a token, and the service a certificate, after `since`. */
export async function renewedAfter(cluster, since: Date): Promise<void> {
  const pods = '/api/v1/namespaces/keybound-system/pods';
  const { items } = await cluster.request('GET', `${pods}?labelSelector=app.kubernetes.io/name=keybound-issuer`);
  await eventually(async () => {
    await setTimeout(1000);
    const logs = await Promise.all(items.map(({ metadata }) => cluster.request('GET', `${pods}/${metadata.name}/log`)));
    const lines = logs.flatMap((log) => log.match(/^\{.*\}$/gm) ?? []).map((line) => JSON.parse(line));
    const recent = (msg) => lines.filter((line) => line.msg === msg && new Date(line.time) > since);
    expect(recent('token issued').map(({ caller }) => caller)).toEqual(expect.arrayContaining(CALLERS));
    expect(recent('svid issued').map(({ spiffeId }) => spiffeId)).toContain(SERVICE);
  }, 240_000);
}
