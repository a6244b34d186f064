import { degraded, unable, type Finding } from '@keybound/daemon/core';
import type { SvidFiles } from '@keybound/pki';
import { digestsOfSvid, type RevocationList } from '@keybound/protocol';

export interface OutSnapshot {
  /** What the files hold, unless they are missing. */
  readonly written: SvidFiles | undefined;
  /** What they should hold. */
  readonly wanted: SvidFiles;
  /** Why the last write failed, if it did. */
  readonly problem: string | undefined;
  readonly revocations: Pick<RevocationList, 'hasAny'>;
}

/** Goes by what the files hold and not by how the last write went, since a write can also hang. */
export function outFinding({ written, wanted, problem, revocations }: OutSnapshot, now: number): Finding | undefined {
  const because = problem === undefined ? '' : `: ${problem}`;
  if (!written) return unable(`the files in --out are not written${because}`);
  const { svid } = written.credential;
  if (now >= svid.notAfter) return unable(`the certificate in --out has expired${because}`);
  if (revocations.hasAny(digestsOfSvid(svid))) return unable(`the certificate in --out is revoked${because}`);
  // Only once a write has failed, or retiring a root would make every agent unready for a moment.
  if (problem !== undefined && written.bundle.roots.some((root) => !wanted.bundle.has(root))) {
    return unable(`ca.crt in --out has a root that the issuer has dropped${because}`);
  }
  return degraded(problem && `the files in --out are behind, and still valid${because}`);
}
