export { ApiError, type KubeObject } from './api-client.js';
export { clusterBinaries } from './binaries.js';
export type { ControlPlaneOptions } from './control-plane.js';
export { nodeParts } from './fenced-node.js';
export type { PodCertificateOptions, PodOptions } from './node.js';
export { TestCluster, type KubectlOptions } from './test-cluster.js';
export { TestMesh } from './test-mesh.js';
