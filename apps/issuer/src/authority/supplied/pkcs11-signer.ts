// A process that makes one signature and ends. A vendor's library blocks, and can hang or crash; here it takes nothing
// else with it, and each signature starts from a new session, whatever has become of the device since the last.
import { hash } from 'node:crypto';
import { once } from 'node:events';
import type { PKCS11 } from 'pkcs11js';

export interface SignRequest {
  readonly module: string;
  readonly token: string;
  readonly keyLabel: string;
  readonly pin: string;
  readonly keyType: string | undefined;
  readonly digest: string | null;
  readonly data: Buffer;
}

export type SignAnswer = { readonly signature: Buffer } | { readonly failure: string };

// PKCS#11 3.0, which pkcs11js predates.
const CKM_EDDSA = 0x1057;

async function sign({ module, token, keyLabel, pin, keyType, digest, data }: SignRequest): Promise<Buffer> {
  const { default: api } = await import('pkcs11js').catch(() => {
    throw new Error('the optional package pkcs11js is not installed; run "npm install" with a C++ compiler present');
  });
  const device = new api.PKCS11();
  device.load(module);
  initialize(device);
  try {
    const session = device.C_OpenSession(slotOf(device, token), api.CKF_SERIAL_SESSION);
    device.C_Login(session, api.CKU_USER, pin);
    device.C_FindObjectsInit(session, [
      { type: api.CKA_CLASS, value: api.CKO_PRIVATE_KEY },
      { type: api.CKA_LABEL, value: keyLabel },
    ]);
    const key = only(device.C_FindObjects(session, 2), 'private key', keyLabel);
    device.C_FindObjectsFinal(session);
    // Not every device hashes for ECDSA, but all sign a digest.
    const [mechanism, input] =
      keyType === 'ec' && digest
        ? [api.CKM_ECDSA, hash(digest, data, 'buffer')]
        : [keyType === 'rsa' ? api.CKM_SHA256_RSA_PKCS : CKM_EDDSA, data];
    const asksAgain = isSet(device, session, key, api.CKA_ALWAYS_AUTHENTICATE);
    device.C_SignInit(session, { mechanism }, key);
    // Such a key, as on a smart card, takes the PIN again between these two calls.
    if (asksAgain) device.C_Login(session, api.CKU_CONTEXT_SPECIFIC, pin);
    return device.C_Sign(session, input, Buffer.alloc(1024));
  } finally {
    device.C_Finalize();
  }
}

function initialize(device: PKCS11): void {
  try {
    device.C_Initialize();
  } catch (cause) {
    const advice = 'check its own configuration, which for SoftHSM is the file that SOFTHSM2_CONF names';
    throw new Error(`it did not start (${(cause as Error).message}); ${advice}`, { cause });
  }
}

function slotOf(device: PKCS11, token: string): Buffer {
  const slots = device.C_GetSlotList(true).filter((slot) => device.C_GetTokenInfo(slot).label.trimEnd() === token);
  return only(slots, 'token', token);
}

function isSet(device: PKCS11, session: Buffer, key: Buffer, type: number): boolean {
  try {
    return device.C_GetAttributeValue(session, key, [{ type }]).some(({ value }) => value.some((byte) => byte !== 0));
  } catch {
    // A device that predates the attribute refuses the question.
    return false;
  }
}

function only([found, ...others]: readonly Buffer[], what: string, label: string): Buffer {
  if (found && others.length === 0) return found;
  throw new Error(`it has ${found ? 'more than one' : 'no'} ${what} labelled ${JSON.stringify(label)}`);
}

const [request] = (await once(process, 'message')) as [SignRequest];
const answer = await sign(request).then(
  (signature): SignAnswer => ({ signature }),
  (error: unknown): SignAnswer => ({ failure: error instanceof Error ? error.message : 'unknown error' }),
);
process.send?.(answer, () => process.disconnect());
