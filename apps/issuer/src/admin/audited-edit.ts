import type { Authority } from '../authority/authority.js';
import type { Edit } from '../authority/key-store.js';
import type { Audit } from '../observability/audit.js';
import type { Caller } from '../request/caller.js';

/** Edits the keys for an administrator. A commit that fails, as when a standby is away, may be made all the same. */
export async function auditedEdit<T>(
  authority: Pick<Authority, 'edit'>,
  audit: Pick<Audit, 'record'>,
  { caller, action, edit }: { readonly caller: Caller; readonly action: string; readonly edit: Edit<T> },
): Promise<T> {
  const progress = { reachedCommit: false };
  try {
    const result = await authority.edit(async (editor, vaults) => {
      const edited = await edit(editor, vaults);
      progress.reachedCommit = true;
      return edited;
    });
    audit.record('authority changed', caller, { action });
    return result;
  } catch (error) {
    if (progress.reachedCommit) audit.record('authority change unconfirmed', caller, { action });
    throw error;
  }
}
