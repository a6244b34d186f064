// Runs in a pod. Calls the example's service five times a second for at most an hour, and logs its totals every second.
import { loadIdentity } from '@keybound/sdk';
import { setTimeout } from 'node:timers/promises';

const identity = await loadIdentity();
const fetchInvoices = identity.fetch(`spiffe://${identity.id.trustDomain}/ns/example-billing/sa/invoices`);
const totals = { served: 0, failed: 0, errors: [] };

async function call() {
  try {
    const signal = AbortSignal.timeout(30_000);
    const response = await fetchInvoices('https://invoices.example-billing.svc:9443/invoices', { signal });
    const body = await response.text();
    if (response.status !== 200) throw new Error(`${response.status} ${body}`);
    totals.served++;
  } catch (error) {
    totals.failed++;
    totals.errors = [...totals.errors.slice(-2), `${new Date().toISOString()} ${error} ${error.cause ?? ''}`];
  }
}

process.once('SIGTERM', () => process.exit());
for (let count = 1; count <= 5 * 3600; count++) {
  await Promise.all([call(), setTimeout(200)]);
  if (count % 5 === 0) console.log(JSON.stringify(totals));
}
