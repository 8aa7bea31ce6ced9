import { defineConfig } from 'vitest/config';

const shared = { globalSetup: 'test/support/global-setup.ts', testTimeout: 40_000, hookTimeout: 40_000 };

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      // Files share their modules, which would otherwise take a fifth of the time to load again and again.
      {
        test: {
          ...shared,
          name: 'main',
          isolate: false,
          include: ['test/**/*.test.ts'],
          exclude: ['test/e2e/**'],
        },
      },
      { test: { ...shared, name: 'e2e', include: ['test/e2e/**/*.test.ts'] } },
    ],
  },
});
