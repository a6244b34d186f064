import { schemaOf } from './crd-schema.js';
import { API_VERSION, CLUSTER_KINDS, type ClusterKind } from './kinds.js';

const [GROUP = '', VERSION = ''] = API_VERSION.split('/');
const READY = '.status.conditions[?(@.type=="Ready")]';

/** The CustomResourceDefinition of every kind. */
export function customResourceDefinitions(): object[] {
  return Object.values(CLUSTER_KINDS).map((kind) => ({
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${kind.plural}.${GROUP}` },
    spec: {
      group: GROUP,
      scope: kind.scope,
      names: {
        kind: kind.name,
        plural: kind.plural,
        singular: kind.name.toLowerCase(),
        shortNames: [kind.shortName],
        categories: ['keybound'],
      },
      versions: [
        {
          name: VERSION,
          served: true,
          storage: true,
          subresources: { status: {} },
          additionalPrinterColumns: columnsOf(kind),
          schema: { openAPIV3Schema: schemaOf(kind) },
        },
      ],
    },
  }));
}

function columnsOf({ columns }: ClusterKind): object[] {
  const paths = { Ready: `${READY}.status`, Reason: `${READY}.reason`, ...columns };
  return [
    ...Object.entries(paths).map(([name, jsonPath]) => ({ name, type: 'string', jsonPath })),
    { name: 'Age', type: 'date', jsonPath: '.metadata.creationTimestamp' },
  ];
}
