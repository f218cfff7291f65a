import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

const base = ['util', 'model', 'api'];
const engine = [...base, 'broker', 'store', 'redis', 'queue', 'worker', 'flow'];

/** What each folder of src/ may import besides itself. `root` is the files directly in src/. */
const layers = {
  util: [],
  model: ['util'],
  api: ['util', 'model'],
  modules: ['util', 'model'],
  expression: ['util', 'model'],
  definition: ['util', 'model', 'expression'],
  redis: ['util', 'model'],
  broker: ['util', 'model', 'redis'],
  store: ['util', 'model', 'redis'],
  queue: ['util', 'model', 'broker', 'store'],
  worker: [...base, 'modules', 'broker', 'store', 'queue'],
  flow: ['util', 'model', 'expression', 'definition', 'store', 'queue'],
  'sandbox-program': ['util', 'model', 'expression', 'flow'],
  root: engine,
  builtin: base,
  stream: [...base, 'modules', 'expression', 'definition'],
  testing: [...engine, 'root'],
  wire: ['util', 'model'],
  client: [...base, 'wire'],
  server: [...engine, 'root', 'wire'],
  'for-cli': [
    ...base,
    'modules',
    'expression',
    'definition',
    'redis',
    'flow',
    'root',
    'stream',
    'wire',
    'client',
    'server',
  ],
};
/** The only folders of src/ that may import BullMQ or ioredis. */
const mayUseRedis = ['redis', 'broker', 'store'];

/** Returns the configuration that keeps one folder of src/ from importing any folder but the `allowed` ones. */
function layerRule(layer, allowed) {
  const folders = Object.keys(layers).filter((name) => name !== layer && !allowed.includes(name));
  const message = `src/${layer} may import only: ${allowed.join(', ') || 'itself'}.`;
  const patterns = [{ regex: `^(\\./|(\\.\\./)+)(${[...folders, 'cli'].join('|')})/`, message }];
  if (layer !== 'root' && !allowed.includes('root')) {
    patterns.push({
      regex: '^(\\.\\./)+(index|create-queue|queue-options|open-engine|store-and-broker)\\.js$',
      message,
    });
  }
  if (!mayUseRedis.includes(layer)) {
    patterns.push({ regex: '^(bullmq|ioredis)($|/)', message: 'Redis stays behind Broker and Store.' });
  }
  return {
    files: [layer === 'root' ? 'src/*.ts' : `src/${layer}/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  };
}

/** Matches a path into src/ that leads neither to src/for-cli/ nor to one of the package's public entries. */
const internalPath = /^(\.\.\/)+src\/(?!for-cli\/|((client|server|stream|builtin|testing)\/)?index\.js$)/;
const internalPathMessage = 'cli/ imports from src/ only through src/for-cli/ and the public entries.';

const commandRules = [
  {
    files: ['cli/**/*.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: internalPath.source, message: internalPathMessage }] },
      ],
      // The rule above does not look at `import()`, whether as an expression or as a type.
      'no-restricted-syntax': [
        'error',
        {
          // A selector's regular expression cannot hold a slash.
          selector: `:matches(ImportExpression, TSImportType) > Literal[value=/${internalPath.source.replaceAll('\\/', '\\x2f')}/]`,
          message: internalPathMessage,
        },
      ],
    },
  },
  {
    files: ['src/for-cli/**/*.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'Program > :not(ExportNamedDeclaration[source])',
          message: 'src/for-cli/ holds only named re-exports.',
        },
      ],
    },
  },
];

export default defineConfig(
  { ignores: ['dist', '.cache', '**/*.generated.*'] },
  js.configs.recommended,
  typescript.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      eqeqeq: 'error',
      '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true, argsIgnorePattern: '^_' }],
    },
  },
  {
    files: ['src/**/*.ts', 'cli/**/*.ts', 'examples/**/*.ts', 'bench/**/*.ts', 'dashboard/**/*.{ts,tsx}'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-misused-promises': 'error',
      '@typescript-eslint/await-thenable': 'error',
    },
  },
  {
    files: ['dashboard/**'],
    languageOptions: { globals: globals.browser },
    rules: {
      '@typescript-eslint/no-restricted-imports': [
        'error',
        {
          patterns: [
            {
              regex: '/(src|cli)/',
              allowTypeImports: true,
              message: 'The dashboard talks to the HTTP API only.',
            },
          ],
        },
      ],
      'no-restricted-syntax': [
        'error',
        {
          selector: 'JSXAttribute[name.name="dangerouslySetInnerHTML"]',
          message: "Users' data is shown as text.",
        },
      ],
    },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  Object.entries(layers).map(([layer, allowed]) => layerRule(layer, allowed)),
  commandRules,
);
