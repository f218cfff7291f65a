import { testJest } from './jest.js';

// With `module: commonjs`, this TypeScript resolves packages as `node10`, which ignores `exports`.
testJest({ jest: '29.7.0', '@types/jest': '29.5.14', typescript: '5.9.3' }, { module: 'commonjs' });
