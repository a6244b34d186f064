import { defaulted, required, value } from '@keybound/daemon/settings';
import { AdminServiceService } from '@keybound/protocol';
import { SECOND } from '@keybound/timing';
import { defineAdminCommand, withIssuer } from '../admin.js';
import { Exit } from '../command.js';
import { timestamp, toSeconds } from '../report.js';
import { stdout } from '../terminal.js';

export const command = defineAdminCommand({
  description: 'Prints a token that a workload can exchange, once, for its first SVID. It cannot be shown again.',
  settings: {
    id: required(value.spiffeId, 'the workload'),
    ttl: defaulted(value.duration('1s', '30d'), '1h', 'how long the token can be redeemed'),
  },
  examples: ['keybound join-token create --id spiffe://example.org/ns/shop/sa/checkout --data-dir .keybound'],
  async run(settings) {
    const request = { spiffeId: settings.id.toString(), ttlSeconds: toSeconds(settings.ttl) };
    const { token, expiresAt } = await withIssuer(settings, (issuer) =>
      issuer.call(AdminServiceService.createJoinToken, request),
    );
    if (settings.json) stdout.json({ token, spiffeId: settings.id, expiresAt: timestamp(expiresAt * SECOND) });
    else stdout.line(token);
    await stdout.deliver();
    return Exit.done;
  },
});
