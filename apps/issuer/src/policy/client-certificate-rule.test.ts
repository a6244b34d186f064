import { TrustDomain } from '@keybound/spiffe';
import { TestCa } from '@keybound/testing';
import { expect, test } from 'vitest';
import { certificateRuleProblems, isWorkloadCertificate } from './client-certificate-rule.js';

const mesh = await TestCa.create();
const [root, intermediate] = [mesh.root.certificate, mesh.intermediate.certificate];
const leafOf = async (id, extensions = {}) => (await mesh.issueUnchecked(id, { extensions })).chain[0];
// It has no SPIFFE ID, which is all that is read of a CA here.
const plain = await leafOf('https://ca.example');

test.each([
  ['a CA of its own', 'CN=bank', [plain], []],
  ['a subject that only starts as that of workloads', 'CN=bank,O=Keybound', [plain], []],
  ['the subject of workloads, under any CA', 'O=Keybound', [plain], ['spec.certificate.subject']],
  ["a mesh's root", 'CN=bank', [root], ['spec.certificate.caCertificates']],
  [
    "a mesh's intermediate beside a CA of its own",
    'O=SPIRE,C=US',
    [plain, intermediate],
    ['spec.certificate.caCertificates'],
  ],
])('a client with %s', (_, subject, authorities, fields) => {
  const spec = { certificate: { subject, caCertificates: authorities.join('') } };
  expect(certificateRuleProblems({ metadata: { name: 'bank' }, spec }).map(({ field }) => field)).toEqual(fields);
});

test.each([
  ["an SVID from a mesh's CA", 'spiffe://elsewhere.example/app', intermediate, true],
  ['an SVID of a federated domain whose CA has no SPIFFE ID', 'spiffe://partner.example/app', plain, true],
  ["a certificate from the client's own CA that has a SPIFFE ID", 'spiffe://elsewhere.example/app', plain, false],
  ["another kind of certificate from a mesh's CA", 'https://bank.example', intermediate, false],
])("whether %s is a workload's", async (_, id, signer, expected) => {
  const isFederated = (domain) => domain.equals(TrustDomain.parse('partner.example'));
  expect(isWorkloadCertificate(await leafOf(id), signer, isFederated)).toBe(expected);
});
