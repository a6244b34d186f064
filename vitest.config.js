import { defineConfig } from 'vitest/config';

const project = (name, include, options) => ({ test: { name, include, ...options } });
const slow = { testTimeout: 240_000, hookTimeout: 240_000 };

export default defineConfig({
  // Tests declare NestJS controllers, and no tsconfig.json covers them.
  oxc: { decorator: { legacy: true } },
  test: {
    // A test that asserts nothing fails.
    expect: { requireAssertions: true },
    // Built workspace packages are loaded by Node itself, as a user's program would load them.
    server: { deps: { external: [/\/dist\//] } },
    setupFiles: ['test/setup.ts'],
    testTimeout: 30_000,
    hookTimeout: 60_000,
    projects: [
      // They share a process, because loading the libraries for each would take longer than the tests.
      project('unit', ['{apps,libs}/*/src/**/*.test.ts'], { isolate: false, restoreMocks: true }),
      project('integration', ['test/{integration,surface}/**/*.test.ts']),
      project('fuzz', ['test/fuzz/**/*.test.ts']),
      project('simulation', ['test/simulation/*.test.ts']),
      project('e2e', ['test/e2e/**/*.test.ts'], {
        ...slow,
        exclude: ['test/e2e/{kubernetes,node}/**', '**/*.alone.test.ts'],
      }),
      // A certificate of a few seconds expires while other tests hold the processor, so these have it to themselves.
      project('e2e-alone', ['test/e2e/**/*.alone.test.ts'], { ...slow, maxWorkers: 1, sequence: { groupOrder: 1 } }),
      project('kubernetes', ['test/e2e/kubernetes/**/*.test.ts'], {
        ...slow,
        globalSetup: ['test/cluster/setup.ts'],
        // A user's own cluster is shared by every file.
        fileParallelism: !process.env.KEYBOUND_TEST_KUBECONFIG,
      }),
      project('node', ['test/e2e/node/*.test.ts'], {
        testTimeout: 600_000,
        hookTimeout: 600_000,
        globalSetup: ['test/e2e/node/build-parts.ts'],
        setupFiles: ['test/e2e/node/clear-cluster.ts'],
        fileParallelism: !process.env.KEYBOUND_TEST_KUBECONFIG,
      }),
    ].map((config) => ({ ...config, extends: true })),
    maxWorkers: 3,
  },
});
