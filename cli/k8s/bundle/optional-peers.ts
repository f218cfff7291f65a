// Leaves out of a bundle the optional peer dependencies that are not installed. A package such as NestJS loads them
// only when a feature asks for them, and has its own error for one that is missing.
import { dirname } from 'node:path';
import type { Plugin } from 'esbuild';
import { packagesAround } from '../../../src/for-cli/compiler.js';

export const skipOptionalPeers: Plugin = {
  name: 'optional-peers',
  setup(bundler) {
    bundler.onResolve(
      { filter: /^[@\w]/, namespace: 'file' },
      async ({ path, importer, kind, resolveDir }) => {
        // The lookup below comes here too, with no importer.
        if (!importer || kind === 'import-statement') return undefined;
        const name = /^(@[^/]+\/)?[^/]+/.exec(path)![0];
        const owner = packagesAround(dirname(importer)).find((each) => each.name);
        if (!owner?.peerDependenciesMeta?.[name]?.optional) return undefined;
        const { errors } = await bundler.resolve(path, { kind, resolveDir });
        return errors.length > 0 ? { path, external: true } : undefined;
      },
    );
  },
};
