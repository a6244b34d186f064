// The service of k8s/example. Its identity comes from what its pod has mounted.
import { allowIds, loadIdentity } from '@keybound/sdk';
import { requireToken } from '@keybound/verify/https';

const identity = await loadIdentity();
const handler = requireToken(identity.verifier, { scopes: ['invoices.read'] }, (_request, response, caller) => {
  response.end(`no open invoices for ${caller.subject}`);
});
const server = identity.createHttpsServer(handler, allowIds(`spiffe://${identity.id.trustDomain}/ns/example-shop/*`));
// With no host, Node listens on IPv6 and IPv4, or on IPv4 alone where the kernel has no IPv6.
server.listen(9443, process.env.HOST, () => {
  console.log(JSON.stringify({ msg: 'listening', id: identity.id }));
});

process.once('SIGTERM', () => server.close(() => identity.close()));
