// Some modules find files relative to `import.meta.url`, so it must keep its value inside a bundle.
import { readFileSync } from 'node:fs';
import { relative } from 'node:path';
import { transform } from 'esbuild';

const PLACEHOLDER = '__importMetaUrl';

/** Returns the relative specifier by which a module in `folder` names `file`. */
export function specifierOf(folder, file) {
  return `./${relative(folder, file).replaceAll('\\', '/')}`;
}

/** An esbuild plugin that replaces `import.meta.url` in each module with the code that `urlOf` gives for its path. */
export function keepOwnUrls(urlOf) {
  return {
    name: 'keep-own-urls',
    setup(bundler) {
      bundler.onLoad({ filter: /\.js$/ }, async ({ path }) => {
        const source = readFileSync(path, 'utf8');
        if (!source.includes('import.meta.url')) return undefined;
        // A search in the text would also change the messages that mention `import.meta.url`.
        const { code } = await transform(source, { define: { 'import.meta.url': PLACEHOLDER } });
        return { contents: code.replaceAll(PLACEHOLDER, urlOf(path)) };
      });
    },
  };
}
