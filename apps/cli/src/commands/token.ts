import { required, value } from '@keybound/daemon/settings';
import { CommandError, defineCommand, Exit } from '../command.js';
import { jsonSetting } from '../report.js';
import { scopeSetting } from '../scopes.js';
import { readUsableSvid } from '../svid-folder.js';
import { stdout } from '../terminal.js';
import { postForm } from '../token-endpoint.js';

export const command = defineCommand({
  description:
    'Asks the token endpoint for an access token over mutual TLS (RFC 8705), and prints it. The token works only ' +
    'together with the certificate in --svid-dir.',
  settings: {
    svidDir: required(value.directory, "folder with the caller's tls.crt, tls.key and ca.crt"),
    issuerUrl: required(value.httpsOrigin, 'the issuer, such as https://localhost:8443'),
    audience: required(value.text('AUDIENCE'), 'the SPIFFE ID of the service to be called'),
    scope: scopeSetting,
    ...jsonSetting,
  },
  examples: [
    'keybound token --svid-dir checkout --issuer-url https://localhost:8443 \\',
    '  --audience spiffe://example.org/ns/billing/sa/payments --scope payments.read',
  ],
  async run({ svidDir, issuerUrl, audience, scope, json }) {
    const files = await readUsableSvid(svidDir);
    const form = new URLSearchParams({
      grant_type: 'client_credentials',
      client_id: files.credential.svid.id.toString(),
      resource: audience,
      ...(scope.length > 0 && { scope: scope.flat().join(' ') }),
    });
    const { status, body } = await postForm(new URL('/oauth/token', issuerUrl), form, files);
    if (status !== 200 || typeof body.access_token !== 'string') throw refusal(issuerUrl, status, body);
    if (json) stdout.json(body);
    else stdout.line(body.access_token);
    await stdout.deliver();
    return Exit.done;
  },
});

// RFC 6749 section 5.2.
function refusal(issuerUrl: string, status: number, { error, error_description }: Record<string, unknown>): Error {
  if (typeof error !== 'string') {
    return new CommandError(`${issuerUrl} answered HTTP ${status} with no token; is --issuer-url its HTTPS listener?`);
  }
  const reason = typeof error_description === 'string' ? `${error}: ${error_description}` : error;
  const needsHint = ['invalid_target', 'invalid_scope'].includes(error) && !reason.includes('keybound explain');
  const advice = needsHint ? '; "keybound explain" says what is missing' : '';
  return new CommandError(`the issuer refused: ${reason.slice(0, 1000)}${advice}`);
}
