/** Why no server can authenticate a client on this version of Node, if none can. */
export function peerChainProblem(version = process.versions.node): string | undefined {
  if (!version.startsWith('26.8.')) return undefined;
  return `Node ${version} hides a client's certificate chain from servers (nodejs/node#65579); use Node 26.9 or later`;
}
