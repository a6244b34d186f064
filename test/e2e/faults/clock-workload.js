// A workload that logs what happens to its identity, serves HTTPS, and is told over plain HTTP whom to call.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { allowAny, loadIdentity } from '@keybound/sdk';
import { requireToken } from '@keybound/verify/https';

const log = (msg, fields) => console.log(JSON.stringify({ msg, ...fields }));
const identity = await loadIdentity(JSON.parse(process.argv[2]));
identity.onRotate(({ notBefore }) => log('rotated', { notBefore }));
identity.onError(({ code, message }) => log('failed', { code, message }));

const handler = requireToken(identity.verifier, {}, (_request, response, { claims }) => response.end(claims.jti));
const service = identity.createHttpsServer(handler, allowAny());
const control = createServer(async (request, response) => {
  const { url, audience } = Object.fromEntries(new URL(request.url, 'http://control').searchParams);
  const answer = url && (await identity.fetch(audience)(url));
  response.end(JSON.stringify({ ready: identity.ready, status: answer?.status, body: await answer?.text() }));
});
await Promise.all([service, control].map((server) => once(server.listen(0, '127.0.0.1'), 'listening')));
log('up', {
  url: `https://127.0.0.1:${service.address().port}/`,
  control: `http://127.0.0.1:${control.address().port}/`,
});
