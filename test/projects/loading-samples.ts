// Sample projects for the tests of how users' code is loaded. Each has a `facts.ts`, which exports a function that
// reports what the project's code sees. The sample's `facts` are what it must report, wherever it is loaded.

export interface Sample {
  files: Record<string, string>;
  facts: Record<string, unknown>;
}

const json = JSON.stringify;

/** The task `facts` gathers the facts on the main thread and on a thread of the pool. */
export const TASKS = `
  import { isMainThread } from 'node:worker_threads';
  import { task } from 'millrace';
  import { facts } from './facts';
  export const onThread = task({ name: 'onThread', thread: true, run: async () => !isMainThread && facts() });
  export const gather = task({
    name: 'facts',
    run: async (_, ctx) => [await facts(), await (await ctx.push('onThread')).result()],
  });`;

const PACKAGES = {
  'node_modules/computed/package.json': json({ name: 'computed' }),
  'node_modules/computed/index.js': `module.exports = Object.assign(() => 'called', { ['na' + 'med']: 'named' });`,
  'node_modules/computed/deep.js': `module.exports = 'deep';`,
  'node_modules/compiled/package.json': json({ name: 'compiled' }),
  'node_modules/compiled/index.js': `exports.__esModule = true; exports.default = () => 'default'; exports.other = 'other';`,
  'node_modules/modern/package.json': json({
    name: 'modern',
    type: 'module',
    exports: { import: './index.js' },
  }),
  'node_modules/modern/index.js': `export const Modern = await 'modern'; export let count = 0; export const add = () => count++;`,
};

const esm: Sample = {
  files: {
    ...PACKAGES,
    'package.json': json({ type: 'module', imports: { '#lib/*': './lib/*' } }),
    'node_modules/shared-config/tsconfig.json': json({ compilerOptions: { target: 'es2020' } }),
    'config/base.json': json({
      compilerOptions: { paths: { '@lib/*': ['../gone/*', '../lib/*'], modern: ['../modern.d.ts'] } },
    }),
    'tsconfig.json': `{
      // Comments and trailing commas are allowed.
      "extends": ["shared-config/tsconfig.json", "./config/base.json"],
      "compilerOptions": { "jsx": "react", "jsxFactory": "h", },
    }`,
    'modern.d.ts': 'export declare const Modern: string;',
    'data.json': json({ n: 7, 'not a name': 1 }),
    'lib/seven.ts': 'export const seven = 7;',
    'lib/kinds.ts': `export interface Shape {}\nexport type Id = string;\nexport const enum Level { High = 3 }\nexport const unit = 'cm';`,
    'lib/ambient.d.ts':
      'export interface Ambient {}\nexport declare const enum Code { Ok = 200 }\nexport const gone: 1;',
    'lib/inner.ts': `export { Shape, unit } from './kinds.js';\nexport * from './kinds.js';`,
    'lib/index.ts': `
      import { Id } from './kinds.js';
      export { Id };
      export { Shape, Level, unit } from './inner.js';
      export { Ambient, Code } from './ambient.js';
      export { Modern, ModernOptions, count, add } from 'modern';
      export { Task } from 'millrace';
      export const text = \`\nimport { Shape } from "./kinds.js";\n\`;`,
    'lib/even.ts': `import { isOdd } from './odd'; export const isEven = (n: number): boolean => n === 0 || isOdd(n - 1);`,
    'lib/odd.ts': `import { isEven } from './even'; export const isOdd = (n: number): boolean => n !== 0 && isEven(n - 1);`,
    'lib/view.tsx': `const h = (tag: string) => '<' + tag + '>'; export const view = <b />;`,
    'lib/new.mts': `export const fresh: string = await 'mts';`,
    'lib/state.ts': 'export class Single {}',
    'lib/old.cts': `import path = require('node:path'); import state = require('./state'); export = { sep: path.posix.sep, Old: state.Single };`,
    'packages/solution/tsconfig.json': json({
      files: [],
      references: [{ path: './tsconfig.test.json' }, { path: './tsconfig.app.json' }],
    }),
    'packages/solution/tsconfig.test.json': json({ include: ['test'] }),
    'packages/solution/tsconfig.app.json': json({
      include: ['src'],
      compilerOptions: {
        baseUrl: 'src',
        experimentalDecorators: true,
        target: 'es2022',
        jsx: 'react-jsx',
        jsxImportSource: 'ui',
      },
    }),
    'packages/solution/src/ui/jsx-runtime.ts': `export const jsx = (tag: string) => 'automatic ' + tag;`,
    'packages/solution/src/index.tsx': `
      let marked: unknown;
      class Row { @((_: unknown, key: unknown) => void (marked = key)) name?: string; }
      export const solution = [marked, Object.keys(new Row()), <i />];`,
    'facts.ts': `
      import { seven } from '@lib/seven';
      import { seven as same } from '#lib/seven.js';
      import data, { n } from './data.json';
      import attributed from './lib/../data.json' with { type: 'json' };
      import deep from 'computed/deep';
      import { add, Code, count, Level, Modern, text, unit } from './lib';
      import { isEven } from './lib/even';
      import { view } from './lib/view.js';
      import { fresh } from './lib/new.mjs';
      import { Single } from './lib/state';
      import { Old, sep } from './lib/old.cjs';
      import { solution } from './packages/solution/src';
      let kind: string;
      class Row { field?: string; }
      class Saver { @((_: unknown, context: DecoratorContext) => void (kind = context.kind)) save() {} }
      add();
      export const facts = async () => ({
        aliases: [seven, same, (await import('@lib/seven')).seven, deep],
        json: [data.n, n, attributed.n],
        barrel: [Level.High, Code.Ok, unit, Modern, count, text],
        cycle: isEven(4),
        options: [view, kind, Object.keys(new Row())],
        extensions: [fresh, sep, Old === Single],
        solution,
      });`,
  },
  facts: {
    aliases: [7, 7, 7, 'deep'],
    json: [7, 7, 7],
    barrel: [3, 200, 'cm', 'modern', 1, '\nimport { Shape } from "./kinds.js";\n'],
    cycle: true,
    options: ['<b>', 'method', []],
    extensions: ['mts', '/', true],
    solution: ['name', ['name'], 'automatic i'],
  },
};

const commonJs: Sample = {
  files: {
    ...PACKAGES,
    'package.json': json({ type: 'commonjs' }),
    'tsconfig.json': json({
      compilerOptions: { module: 'commonjs', baseUrl: '.', paths: { '@/*': ['lib/*'] } },
    }),
    'data.json': json({ n: 7 }),
    'lib/state.ts': `export class Single {}\nexport default globalThis.setting;\nexport { Shape } from './kinds';`,
    'lib/kinds.ts': 'export interface Shape {}',
    'env.ts': `Object.assign(globalThis, { setting: 'set first' });`,
    'lib/assigned.ts': `import * as call from 'computed'; import { task } from 'millrace'; export = { called: call(), kind: typeof task };`,
    'lib/plain.js': `module.exports = { Plain: require('@/state').Single, one: 1 };`,
    'facts.ts': `
      import './env';
      import { isAbsolute } from 'node:path';
      import * as whole from 'computed';
      import { named } from 'computed';
      import compiled from 'compiled';
      import main, { Single } from '@/state';
      import { called, kind } from 'lib/assigned';
      import { one, Plain } from './lib/plain';
      import data from './data.json';
      import state = require('./lib/state');
      export const facts = async () => ({
        variables: [isAbsolute(__dirname), __filename.startsWith(__dirname), require('./data.json').n, require.main === module],
        packages: [whole(), whole.named, named, compiled()],
        own: [main, called, kind, one, data.n],
        loadedOnce: [state.Single === Single, Plain === Single, (await import('./lib/state')).Single === Single],
      });`,
  },
  facts: {
    variables: [true, true, 7, false],
    packages: ['called', 'named', 'named', 'default'],
    own: ['set first', 'called', 'function', 1, 7],
    loadedOnce: [true, true, true],
  },
};

/** This code is written for Node's rules for ES modules, although its package.json does not say so. */
const untyped: Sample = {
  files: {
    ...PACKAGES,
    'package.json': '{}',
    'pool.ts': `export let pool = 'closed'; export async function open() { pool = 'open'; }`,
    'facts.ts': `
      import { createRequire } from 'node:module';
      import { fileURLToPath } from 'node:url';
      import compiled from 'compiled';
      import { Modern } from 'modern';
      import { open, pool } from './pool.js';
      const require = createRequire(import.meta.url), __filename = fileURLToPath(import.meta.url);
      const { other } = compiled;
      await open();
      export const facts = () => ({ seen: [pool, Modern, other, typeof require, typeof __filename] });`,
  },
  facts: { seen: ['open', 'modern', 'other', 'function', 'string'] },
};

export const SAMPLES = { esm, commonJs, untyped };

export const NEST_PACKAGES = {
  '@nestjs/common': '11.2.14',
  '@nestjs/core': '11.2.14',
  'reflect-metadata': '0.2.2',
  rxjs: '7.8.0',
};

const NEST_OPTIONS = {
  target: 'es2021',
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  strict: true,
};

/** A NestJS application in CommonJS. It has a cycle of services, and injects a class of a package with two builds. */
export const NEST: Sample = {
  files: {
    'package.json': '{}',
    'tsconfig.json': json({
      compilerOptions: { ...NEST_OPTIONS, module: 'nodenext', paths: { '@app/*': ['./src/*'] } },
    }),
    'node_modules/dual/package.json': json({
      name: 'dual',
      exports: { import: './index.mjs', require: './index.js' },
    }),
    'node_modules/dual/index.mjs': 'export class Client {}',
    'node_modules/dual/index.js': 'exports.Client = class Client {};',
    'src/kinds.ts': `export enum Role { Admin = 'admin' }\nexport interface Options {}`,
    'src/index.ts': `export * from './users.service';\nexport * from './mail.service';\nexport { Options, Role } from './kinds';`,
    'src/users.service.ts': `
      import { forwardRef, Inject, Injectable } from '@nestjs/common';
      import { Client } from 'dual';
      import { MailService } from './mail.service';
      @Injectable()
      export class UsersService {
        constructor(@Inject(forwardRef(() => MailService)) readonly mail: MailService, readonly client: Client) {}
        fail() { throw new Error('on line 8'); }
      }`,
    'src/mail.service.ts': `
      import { forwardRef, Inject, Injectable } from '@nestjs/common';
      import { UsersService } from '@app/users.service';
      @Injectable()
      export class MailService {
        constructor(@Inject(forwardRef(() => UsersService)) readonly users: UsersService) {}
      }`,
    'src/app.module.ts': `
      import { Injectable, Module, ModuleMetadata } from '@nestjs/common';
      import { Client } from 'dual';
      import { MailService, Options, Role, UsersService } from './index';
      const column: PropertyDecorator = () => {};
      export class Row { @column role!: Role; @column options!: Options; @column at!: Date; @column meta!: ModuleMetadata; }
      @Injectable()
      export class Greeter { constructor(readonly users: UsersService) {} }
      @Module({ providers: [Greeter, UsersService, MailService, Client] })
      export class AppModule {}`,
    'facts.ts': `
      import { NestFactory } from '@nestjs/core';
      import { Client } from 'dual';
      import { AppModule, Greeter, Row } from '@app/app.module';
      import { UsersService } from './src';
      const app = await NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });
      export function facts() {
        const { users } = app.get(Greeter);
        let place;
        try { users.fail(); } catch (error) { place = /users.service.ts:\\d+/.exec(error.stack)?.[0]; }
        return {
          injected: [users === app.get(UsersService), users.mail.users === users, users.client === app.get(Client)],
          types: ['role', 'options', 'at', 'meta'].map((key) => Reflect.getMetadata('design:type', Row.prototype, key).name),
          fields: Object.keys(new Row()),
          names: [Greeter.name, UsersService.name, Row.name],
          place,
        };
      }`,
  },
  facts: {
    injected: [true, true, true],
    types: ['String', 'Object', 'Date', 'Object'],
    fields: [],
    names: ['Greeter', 'UsersService', 'Row'],
    place: 'users.service.ts:8',
  },
};

/** A program that edits a project between loads, and prints what each load gave and which files it named. */
export const RELOADING = {
  files: {
    'package.json': '{}',
    'tsconfig.json': json({ extends: './base.json' }),
    'base.json': json({ compilerOptions: { paths: { word: ['./a.ts'] } } }),
    'a.ts': `export default 'a';`,
    'b.ts': `export default 'b';`,
    'data.json': '1',
    'old.cjs': `module.exports = require('./older.cts');`,
    'older.cts': 'export = 1;',
    'new.mjs': 'export default 1;',
    'node_modules/counted/index.js': 'module.exports = globalThis.loads = (globalThis.loads ?? 0) + 1;',
    'entry.ts': `
      import word from 'word'; import data from './data.json'; import old from './old.cjs'; import fresh from './new.mjs';
      import loads from 'counted';
      export const all = [word, data, old, fresh, loads].join();`,
    'reload.mjs': `
      import { writeFileSync } from 'node:fs';
      import { relative } from 'node:path';
      import { forgetUserModules, importExports, userModuleFiles } from './node_modules/millrace/dist/src/for-cli/modules.js';
      const loads = [];
      for (const edits of [
        {},
        { 'data.json': '2', 'older.cts': 'export = 2;', 'new.mjs': 'export default 2;' },
        { 'base.json': '{ "compilerOptions": { "paths": { "word": ["./b.ts"] } } }' },
        { 'b.ts': 'export default ;' },
        { 'b.ts': 'export { default } from "./c";' },
        { 'c.ts': 'export default "c";' },
      ]) {
        for (const [name, text] of Object.entries(edits)) writeFileSync(name, text);
        const result = await importExports(new URL('entry.ts', import.meta.url).href).then(String, (error) => error.message);
        loads.push({ result, files: (await userModuleFiles()).map((file) => relative('.', file)) });
        forgetUserModules();
      }
      console.log(JSON.stringify(loads));`,
  },
  loads: [
    {
      result: /^a,1,1,1,1$/,
      files: [
        'entry.ts',
        'tsconfig.json',
        'base.json',
        'a.ts',
        'data.json',
        'old.cjs',
        'older.cts',
        'new.mjs',
      ],
    },
    { result: /^a,2,2,2,1$/, files: ['a.ts'] },
    { result: /^b,2,2,2,1$/, files: ['b.ts'] },
    { result: /b\.ts:1:16: Unexpected/, files: ['entry.ts', 'b.ts'] },
    { result: /Cannot find module/, files: ['b.ts', 'c.ts'] },
    { result: /^c,2,2,2,1$/, files: ['c.ts'] },
  ],
};
