// Whatever is not named here is taken to give a credential, so that a new method waits for its audit line unasked.
const NO_CREDENTIAL = new Set([
  'ApplyResources',
  'DeleteResource',
  'ExplainAccess',
  'GetAuthority',
  'GetStatus',
  'ListClusterResources',
  'ListGrants',
  'ListResources',
  'PutClusterResource',
  'ReencryptKeys',
  'RemoveClusterResource',
  'ReplaceCompromisedKeys',
  'Revoke',
  'RotateRoot',
]);

/** The other gRPC methods keep working while the log is stuck: an administrator must be able to take access away. */
export function givesCredential(method: string): boolean {
  return !NO_CREDENTIAL.has(method);
}
