import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

const tests = ['**/*.test.ts', 'test/**/*.ts'];

const apps = { regex: '^#|(^|/)apps/', message: 'Only the CLI starts an app; nothing else imports one.' };
const otherProjects = { regex: '^(\\.\\./)+.*/(src|dist)/', message: 'Import another project by its package name.' };
const nest = { regex: '^@nestjs/', message: 'Among the libraries, only the NestJS adapter imports NestJS.' };
const storage = { regex: '^(typeorm|better-sqlite3|pg)($|/)', message: 'Only the issuer has a database.' };
const testing = { regex: '^@keybound/testing', message: 'Test support stays out of the product.' };
const certificateFromDer = {
  // The issuer's own stored PEM is exempt.
  selector:
    "NewExpression[callee.name='X509Certificate']:not([arguments.0.name='publicPem'], [arguments.0.property.name='publicPem'])",
  message: 'Use parseDerCertificate: the constructor can return a certificate that is hidden inside the one given.',
};
const useClock = 'Take the time from the injected Clock, so that tests and the simulation can set it.';
const ownClocks = [
  "MemberExpression[object.name='Date'][property.name='now']",
  "NewExpression[callee.name='Date'][arguments.length=0]",
  "CallExpression[callee.name='Date']",
  "MemberExpression[object.name='performance']",
  "MemberExpression[object.name='process'][property.name=/^(hrtime|uptime)$/]",
  "Identifier[name='systemClock']",
].map((selector) => ({ selector, message: useClock }));
const ownTimers = { selector: 'CallExpression[callee.name=/^set(Timeout|Interval)$/]', message: useClock };
const forbid = (files, ...patterns) => ({
  files,
  ignores: tests,
  rules: { 'no-restricted-imports': ['error', { patterns: [otherProjects, testing, ...patterns] }] },
});

// Each of the issuer's folders imports only those before it.
const layers = [
  'request',
  'observability',
  'kubernetes',
  'storage',
  'authority',
  'policy',
  'transport',
  'federation',
  'attestation',
  'dpop',
  'revocation',
  'svids',
  'tokens',
  'trust',
  'listeners',
  'admin',
  'cluster',
  'login',
];
const layered = layers.slice(0, -1).map((layer, index) =>
  forbid([`apps/issuer/src/${layer}/**`], apps, {
    regex: `^(\\.\\./)+(${layers.slice(index + 1).join('|')})/`,
    message: `That folder comes after ${layer}, and may import it.`,
  }),
);

export default defineConfig(
  { ignores: ['**/dist/', '**/generated/', 'build/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error' } },
  {
    files: ['**/*.ts'],
    ignores: tests,
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/no-extraneous-class': ['error', { allowWithDecorator: true }],
      // NestJS and TypeORM declare their options as classes, and expect plain objects.
      '@typescript-eslint/no-unsafe-class-instance-assignment': 'off',
      '@typescript-eslint/restrict-template-expressions': [
        'error',
        { allow: [{ from: 'file', name: ['SpiffeId', 'TrustDomain', 'IdPattern'] }, 'SpiffeId', 'TrustDomain'] },
      ],
    },
  },
  { files: tests, extends: [typescript.configs.recommended] },
  {
    files: ['{apps,libs}/**'],
    ignores: [...tests, 'libs/testing/**', 'libs/spiffe/src/der-certificate.ts'],
    rules: { 'no-restricted-syntax': ['error', certificateFromDer] },
  },
  {
    files: ['apps/{issuer,operator}/src/**'],
    // The entry points, which choose the clock.
    ignores: [...tests, 'apps/*/src/index.ts', 'apps/issuer/src/storage/backup/index.ts'],
    rules: { 'no-restricted-syntax': ['error', certificateFromDer, ...ownClocks, ownTimers] },
  },
  // Their timers belong to real sockets.
  {
    files: ['apps/issuer/src/{transport,listeners}/**'],
    ignores: tests,
    rules: { 'no-restricted-syntax': ['error', certificateFromDer, ...ownClocks] },
  },
  forbid(['libs/**'], apps, nest, storage),
  forbid(['libs/verify/src/nest/**'], apps, storage),
  forbid(['apps/**'], apps, storage),
  forbid(['apps/issuer/**'], apps),
  layered,
  forbid(['apps/cli/**'], nest, storage),
);
