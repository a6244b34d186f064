// Serves as payments and calls as checkout, over HTTPS and over each form of gRPC target, and prints what it saw.
import { once } from 'node:events';
import { promisify } from 'node:util';
import { makeGenericClientConstructor, Server } from '@grpc/grpc-js';
import { allowAny, loadIdentity } from '@keybound/sdk';
import * as grpc from '@keybound/verify/grpc';
import * as https from '@keybound/verify/https';

const [payments, checkout] = await Promise.all(process.argv.slice(2).map((svidDir) => loadIdentity({ svidDir })));

const handler = https.requireToken(payments.verifier, { scopes: ['read'] }, (_request, response, caller) => {
  response.setHeader('caller', caller.subject).end('hello');
});
const web = payments.createHttpsServer(handler, allowAny());
await once(web.listen(0, '127.0.0.1'), 'listening');
const response = await checkout.fetch(payments.id)(`https://127.0.0.1:${web.address().port}/`);
const seen = { fetch: [response.headers.get('caller'), await response.text()], grpc: [] };

const text = { requestSerialize: Buffer.from, responseSerialize: Buffer.from };
const service = { who: { path: '/test.Echo/Who', ...text, requestDeserialize: String, responseDeserialize: String } };
const server = new Server({
  interceptors: [grpc.requireToken(payments.verifier, { scopes: { [service.who.path]: ['read'] } })],
});
server.addService(service, { who: (call, reply) => reply(null, grpc.callerOf(call).subject) });
const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', payments.grpcServerCredentials(allowAny()));
const Client = makeGenericClientConstructor(service, 'Echo');
for (const host of ['127.0.0.1', 'dns:///127.0.0.1', 'ipv4:127.0.0.1']) {
  const client = new Client(`${host}:${port}`, ...checkout.grpcCredentials(payments.id));
  seen.grpc.push(await promisify(client.who.bind(client))('who'));
}
console.log(JSON.stringify(seen));
process.exit(0);
