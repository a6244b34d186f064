import { optional, value } from '@keybound/daemon/settings';
import { AdminServiceService } from '@keybound/protocol';
import { defineAdminCommand, withIssuer } from '../admin.js';
import { Exit } from '../command.js';
import { changeJson, changeLine, KIND_CHOICES, listResources, onlyOne, parseKind, parseName } from '../selection.js';
import { stdout } from '../terminal.js';

export const command = defineAdminCommand({
  description:
    'Deletes one resource. Tokens that rest on it are withdrawn within a second; certificates last until they expire.',
  operands: { '<KIND>': KIND_CHOICES, '<NAME>': 'a name, or namespace/name' },
  settings: { namespace: optional(value.text('NAME'), 'needed only if several namespaces have that name') },
  shortFlags: { namespace: 'n' },
  examples: [
    'keybound delete workloadidentity checkout -n shop --data-dir .keybound',
    'keybound delete accesspolicy billing/payments --data-dir .keybound',
  ],
  async run(settings, [kind = '', name]) {
    const selection = { ...parseName(name, settings.namespace), kind: parseKind(kind) };
    const deleted = await withIssuer(settings, async (issuer) => {
      const resource = onlyOne((await listResources(issuer, selection)).resources);
      await issuer.call(AdminServiceService.deleteResource, {
        resource: { kind: resource.kind, ...resource.metadata },
      });
      return resource;
    });
    if (settings.json) stdout.json(changeJson(deleted, 'deleted'));
    else stdout.line(changeLine(deleted, 'deleted'));
    return Exit.done;
  },
});
