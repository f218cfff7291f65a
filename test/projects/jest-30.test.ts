import { testJest } from './jest.js';

testJest(
  { jest: '30.5.2', '@types/jest': '30.0.0', typescript: '6.0.3' },
  { module: 'nodenext', isolatedModules: true, types: ['node', 'jest'] },
);
