// The callers of k8s/example. The code is the same whether the pod has a token, a Secret or a pod certificate.
import { createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { loadIdentity } from '@keybound/sdk';

const identity = await loadIdentity();
const fetchInvoices = identity.fetch(`spiffe://${identity.id.trustDomain}/ns/example-billing/sa/invoices`);
process.once('SIGTERM', () => process.exit());

/** Whether the call was served. */
async function call(): Promise<boolean> {
  try {
    const signal = AbortSignal.timeout(10_000);
    const response = await fetchInvoices('https://invoices.example-billing.svc:9443/invoices', { signal });
    console.log(JSON.stringify({ msg: 'answered', status: response.status, body: await response.text() }));
    return response.ok;
  } catch (error) {
    console.log(JSON.stringify({ msg: 'failed', error: explain(error) }));
    return false;
  }
}

/** `fetch` says only "fetch failed". The reason is its `cause`, with one error for each address that was tried. */
function explain(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const causes: unknown[] = error instanceof AggregateError ? error.errors : [error.cause];
  const reasons = causes.filter(Boolean).map(explain);
  // gRPC's error says again what the issuer's refusal said.
  const news = reasons.filter((reason) => !error.message || !reason.endsWith(error.message));
  return [error.message, ...news].filter(Boolean).join(': ');
}

while (!(await call())) await setTimeout(1000);
// The readiness probe connects here, so "kubectl rollout status" waits for the first served call.
createServer((socket) => socket.destroy()).listen(8080, process.env.HOST);
setInterval(() => void call(), 5000);
