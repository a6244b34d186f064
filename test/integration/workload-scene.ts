// Workloads with the real SDK and verifier, for tests of what they make of the issuer's changes and absences.
import { once } from 'node:events';
import { allowAny, loadIdentity } from '@keybound/sdk';
import { requireToken } from '@keybound/verify/https';
import { onTestFinished } from 'vitest';

/** @param issuer Anything with an `address` and a `trustBundle`. */
export async function load(issuer, options) {
  const identity = await loadIdentity({ issuer: issuer.address, trustBundle: issuer.trustBundle, ...options });
  const errors = [];
  identity.onError((error) => errors.push(error));
  onTestFinished(() => identity.close());
  return Object.assign(identity, { errors });
}

export async function joinAs(issuer, workload, options = {}) {
  return load(issuer, { joinToken: await issuer.joinToken(workload), ...options });
}

/**
 * `/SCOPE` needs that scope, and `/` none. The answer is the caller's scopes. With `?stream`, the response stays open
 * until the verifier ends it, and then gives the reason. Resolves to the origin.
 */
export async function serveScopes(identity, verifier = identity.verifier) {
  const server = identity.createHttpsServer((request, response) => {
    const { pathname, search } = new URL(request.url, 'https://service.test');
    requireToken(verifier, pathname === '/' ? {} : { scopes: [pathname.slice(1)] }, (_request, _response, caller) => {
      if (search === '') return response.end(caller.scopes.toSorted().join(' '));
      response.flushHeaders();
      response.once(
        'close',
        verifier.watch(caller, ({ code }) => response.end(code)),
      );
    })(request, response);
  }, allowAny());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `https://127.0.0.1:${server.address().port}`;
}

/** Resolves to the caller's scopes, or to `refused` and why. */
export async function ask(identity, audience, url, options = undefined) {
  try {
    const response = await identity.fetch(audience, options)(url);
    return response.ok ? await response.text() : `refused ${(await response.json()).reason ?? response.status}`;
  } catch (error) {
    return `refused ${error.code ?? error.cause?.code} (${error.message})`;
  }
}

export function issuedTo(issuer, id) {
  return issuer.process.logs.filter(({ msg, caller }) => msg === 'token issued' && caller === `${id}`).length;
}
