export * from './generated/keybound/v1/admin.js';
export * from './generated/keybound/v1/authority.js';
export * from './generated/keybound/v1/cluster.js';
export * from './generated/keybound/v1/revocation.js';
export * from './generated/keybound/v1/svid.js';
export * from './generated/keybound/v1/token.js';
export { TrustServiceService, WatchTrustRequest, WatchTrustResponse } from './generated/keybound/v1/trust.js';
export { sessionOfCall, socketOfCall } from './call-socket.js';
export { actorsOf, earlierTokensOf, MAX_ACTORS, outsidePartiesOf, type Parties } from './delegation.js';
export { isAddressList } from './issuer-addresses.js';
export { adminSocketPath, IssuerChannel } from './issuer-channel.js';
export { IssuerConnection } from './issuer-connection.js';
export { IssuerError, isUnrecognisedServer, REASON_TRAILER } from './issuer-error.js';
export { peerChainProblem } from './node-version.js';
export { PodMount } from './pod-mount.js';
export {
  encodeEntries,
  encodeRule,
  EVERY_CALLER,
  patternsOf,
  policyDigestOf,
  type EntryBody,
  type PolicyEntries,
} from './policy-entries.js';
export type { PolicyList } from './policy-list.js';
export {
  digestOf,
  digestsOfCertificate,
  digestsOfSvid,
  digestsOfToken,
  packDigests,
  svidIn,
  type Digest,
} from './revocation-digests.js';
export { maxFeedAgeProblem, RevocationList } from './revocation-list.js';
export { hasReplacedAllKeys, uprootedDomains } from './revocation-of-roots.js';
export { spiffeChannelCredentials, spiffeChannelOptions } from './spiffe-channel.js';
export { editionOf, encodeFeed, FEED_FILE, feedFileOf } from './state/feed-file.js';
export { StateFolder, type StateFile } from './state/state-folder.js';
export { audienceOfToken, narrowClaims, standingOf, UNCHANGED, type Standing } from './token-standing.js';
export { TrustFeed, type TrustFeedOptions } from './trust-feed.js';
export { encodeTrust, type Trust } from './trust.js';
