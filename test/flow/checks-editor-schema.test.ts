// Editors complete and check definitions with `schema/flow.schema.json`. These tests keep that schema in step with
// the checks that Millrace itself runs.
import { readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import Ajv from 'ajv';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import * as limits from '#internal/flow/limits.js';
import { FLOW_KEYS, INLINE_KEYS, NODE_KEYS } from '#internal/flow/parse/parse-plan.js';
import { NODE_RULES } from '#internal/model/flow-data.js';
import { etl } from '../../dist/examples/etl/etl.js';
import { report } from '../../dist/examples/map-reduce/report.js';
import { writer } from '../../dist/examples/writer/writer.js';
import { ROOT } from '../cli/processes.js';
import { problemsOf } from './checks-support.js';

const schema = createRequire(import.meta.url)('millrace/flow.schema.json');
const { inlineFlow, node, retry } = schema.definitions;
const fits = new Ajv({ strictKeywords: true }).compile(schema);

test('the schema has the keys and limits of the checks, and describes each key', () => {
  expect([schema, inlineFlow, node].map(({ properties }) => Object.keys(properties).sort())).toEqual(
    [FLOW_KEYS, INLINE_KEYS, NODE_KEYS].map((keys) => keys.toSorted()),
  );
  for (const { properties } of [inlineFlow, node, retry]) {
    for (const key of Object.keys(properties)) expect(properties[key], key).toHaveProperty('description');
  }
  expect({ ...inlineFlow.properties, ...node.properties }).toMatchObject({
    nodes: { maxProperties: limits.MAX_NODES },
    maxSteps: { default: limits.DEFAULT_MAX_STEPS, maximum: limits.LARGEST_MAX_STEPS },
    concurrency: { default: limits.DEFAULT_ITEM_CONCURRENCY, maximum: limits.MAX_ITEM_CONCURRENCY },
    rule: { enum: NODE_RULES },
  });
});

test('every example fits it', () => {
  const folder = join(ROOT, 'examples');
  const files = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) =>
    name.includes('.flow.'),
  );
  const texts = [
    ...files.map((name) => readFileSync(join(folder, name), 'utf8')),
    ...[etl, report, writer].map((flow: any) => flow.sources[0].text),
  ];
  expect(files).not.toEqual([]);
  for (const text of texts) expect(fits(parse(text)) || fits.errors, text).toBe(true);
});

test.each([
  [true, { sleep: '1h30m' }],
  [true, { sleep: '2030-01-31T09:00:00Z' }],
  [true, { sleep: '${input}' }],
  [true, { task: 't', retry: { attempts: 2, delay: 5, factor: 2, maxDelay: '1m', jitter: 0.5 } }],
  [true, { fail: 'No ${input}', when: '${input}', rule: 'always' }],
  [true, { each: [1], continueOnError: true }],
  [false, { continueOnError: true }],
  [false, { each: [1], continueOnError: 'yes' }],
  [false, { fail: '' }],
  [false, { fail: 'No', task: 't' }],
  [false, { fail: 'No', retry: 2 }],
  [false, { sleep: 'soon' }],
  [false, { task: 't', wait: 'w' }],
  [false, { concurrency: 2 }],
  [false, { when: 'input.n > 1' }],
  [false, { retry: { delay: '1s' } }],
  [false, { retry: { attempts: 2, factor: 0.5 } }],
  [false, { flow: { nodes: {} } }],
  [false, { taks: 't' }],
])('it agrees with the checks: %s for %j', (valid, a) => {
  const definition = { name: 'f', nodes: { a } };
  expect([fits(definition), problemsOf(definition).length === 0]).toEqual([valid, valid]);
});
