import { describe, expect, test } from 'vitest';
import { checkFlow } from '#internal/flow/check/check.js';
import { drawPlan } from '#internal/flow/check/draw-plan.js';
import { problemsOf, withNodes } from './checks-support.js';

const REPORT = `
name: report
nodes:
  files:   { task: files.list, input: { dir: "\${input.dir}" } }
  counts:  { task: words.count, each: "\${nodes.files}", input: { file: "\${item}" }, concurrency: 8 }
  total:   { task: words.merge, input: "\${nodes.counts}" }
  cleanup: { task: files.tidy, needs: [total], rule: all_done }
output: "\${nodes.total}"
`;

const EXPENSE = `
name: expense
start: review
state: { revisions: 0 }
nodes:
  review:   { task: expense.review, input: "\${input}", next: { approved: sign_off, revise: revise } }
  revise:   { set: { revisions: "\${state.revisions + 1}" }, next: review }
  sign_off:
    wait: approval
    timeout: 3d
    action: "\${output.ok ? 'pay' : 'refuse'}"
    next: { pay: pay, refuse: null, timeout: null }
  pay:      { task: expense.pay, input: "\${input}" }
output: "\${state}"
`;

const route = (...nodes: string[]) => `${withNodes(...nodes)}start: a\n`;
const QUOTE_IT = 'Put the ${…} on this line in quotes: "${…}".';

test.each([
  ['a DAG', REPORT],
  ['a route', EXPENSE],
  ['document markers', `---\n${withNodes('a: {}')}---\n`],
  ['aliases and merges', withNodes('a: &base { task: t, retry: 3 }', 'b: { <<: *base, needs: a }')],
  [
    'a loop that reads its last round',
    route('a: { input: "${nodes.c}", next: b }', 'b: { next: c }', 'c: { next: a }'),
  ],
  ['a field of an item in a filter', withNodes('a: { input: "${input.rows[price > 1].name}" }')],
  ['names that objects have too', withNodes('__proto__: {}', 'constructor: { needs: __proto__ }')],
])('%s: nothing to report', (_, text) => {
  expect(problemsOf(text)).toEqual([]);
});

describe('each problem has its line and column', () => {
  test.each<[string, string, ...string[]]>([
    [
      'unknown keys, in the order of the text',
      `${withNodes('a:', '  taks: t', '  retry: { atempts: 2 }')}ouptut: 1\n`,
      '4:5 nodes.a.taks is not a key here. Did you mean "task"?',
      '5:14 nodes.a.retry.atempts is not an option. Did you mean "attempts"?',
      '6:1 ouptut is not a key here. Did you mean "output"?',
    ],
    [
      'an unknown key in JSON',
      '{\n  "name": "f",\n  "nodes": { "a": { "wehn": true } }\n}',
      '3:21 nodes.a.wehn is not a key here. Did you mean "when"?',
    ],
    ['missing keys', 'description: x\n', '1:1 name is missing.', '1:1 nodes is missing.'],
    [
      'an unknown need',
      withNodes('fetch: {}', 'load: { needs: [fetch, fecth] }'),
      '4:26 nodes.load.needs[1] names "fecth", which is not a node. Did you mean "fetch"?',
    ],
    [
      'an unknown target',
      route('a: { next: { yes: pay, no: pya } }', 'pay: {}'),
      '3:30 nodes.a.next.no names "pya", which is not a node. Did you mean "a"?',
    ],
    [
      'an unknown start',
      `${withNodes('review: {}')}start: reveiw\n`,
      '4:8 start names "reveiw", which is not a node. Did you mean "review"?',
    ],
    [
      'an unknown node in an expression',
      withNodes('fetch: {}', 'load: { input: "${$count(nodes.fetc)}" }'),
      '4:18 nodes.load.input refers to nodes.fetc, which is not a node. Did you mean "fetch"?',
    ],
    [
      'a cycle, part of it implied',
      withNodes('z: { needs: a }', 'a: { needs: b }', 'b: { input: "${nodes.a}" }'),
      '4:15 nodes.a.needs forms a cycle: a → b → a. For a loop, use a route with start and next.',
    ],
    [
      'an unreachable node',
      route('a: {}', 'b: { next: a }'),
      '4:3 nodes.b is unreachable: no edge from start leads to it.',
    ],
    [
      'a later node of a route',
      route('a: { input: "${nodes.b}", next: b }', 'b: {}'),
      '3:15 nodes.a.input refers to nodes.b, which cannot have run by then.',
    ],
    [
      'a node of another branch',
      route('a: { next: { x: b, y: c } }', 'b: {}', 'c: { when: "${nodes.b}" }'),
      '5:14 nodes.c.when refers to nodes.b, which cannot have run by then.',
    ],
    [
      'the node that an inline flow is in',
      withNodes('a: { flow: { nodes: { b: { input: "${nodes.a}" } } } }'),
      '3:37 nodes.a.flow.nodes.b.input refers to nodes.a, which cannot have run by then.',
    ],
    [
      'names that are out of reach',
      withNodes('a:', '  input:', '    - "${item}"', '    - "${output}"', '    - "${inptu.x}"'),
      '5:9 nodes.a.input[0] refers to item, which exists only in the input and work of a node with each.',
      '6:9 nodes.a.input[1] refers to output, which exists only in set and action.',
      '7:9 nodes.a.input[2] refers to "inptu", which does not exist. Did you mean "input"?',
    ],
    [
      'expressions that do not parse',
      withNodes('a: { when: "${input.n >}" }', 'b: { input: "x ${input" }'),
      '3:14 nodes.a.when holds an expression that does not parse: Unexpected end of expression.',
      '4:15 nodes.b.input holds an expression that does not parse: its closing } is missing.',
    ],
    [
      'a condition without ${…}',
      withNodes('a: { when: input.n > 1 }'),
      `3:14 nodes.a.when must be true, false or an expression in "\${…}", not 'input.n > 1'.`,
    ],
    [
      'keys that do not go together',
      withNodes('a: { task: t, wait: w }', 'b: { next: a }', 'c: { concurrency: 2 }'),
      '3:17 nodes.a.wait cannot be combined with task: a node does one thing.',
      '4:8 nodes.b.next is for routes, and this flow has no start. To mix the two, nest one flow in the other.',
      '5:8 nodes.c.concurrency goes with each.',
    ],
    [
      'an input that is not a schema',
      `${withNodes('a: {}')}input: { dir: string }\n`,
      '4:8 input must be a JSON Schema, such as { type: object, properties: { … } }.',
    ],
    ['an empty file', '', '1:1 The definition is empty. It needs a name and nodes.'],
    ['only a comment', '# soon\n', '1:1 The definition is empty. It needs a name and nodes.'],
    ['a list', '- a\n', "1:1 A definition must be an object of keys, not [ 'a' ]."],
    [
      'several documents',
      `${withNodes('a: {}')}---\n${withNodes('b: {}')}`,
      '4:1 A second document starts here. Give each definition its own file.',
    ],
    ['a repeated key', withNodes('a: {}', 'a: {}'), '4:3 The key "a" is given twice.'],
    ['a key repeated in another form', withNodes('1: {}', '"1": {}'), '4:3 The key "1" is given twice.'],
    [
      'a missing comma in JSON',
      '{\n  "name": "f"\n  "nodes": {}\n}',
      '3:3 This is not valid JSON: Missing , between flow map items.',
    ],
    [
      'a word outside quotes in JSON',
      '{"name": "f", "nodes": {"a": {"input": NaN}}}',
      '1:40 This is not valid JSON, which has no comments and no words outside quotes.',
    ],
    [
      'a fence from Markdown',
      `\`\`\`yaml\n${withNodes('a: {}')}\`\`\`\n`,
      '1:1 This is not valid YAML: Implicit keys need to be on a single line. Remove the ``` lines around the definition.',
    ],
    [
      'a no-break space',
      withNodes('a: { input: { n:\u00a01 } }'),
      '3:17 This line has a no-break space, which YAML takes for a letter. Use a plain space.',
    ],
    ['an alias without an anchor', withNodes('a: *b'), '3:6 The alias *b has no anchor above it.'],
    ['an alias of itself', withNodes('a: &a { input: *a }'), '3:18 The alias *a is inside its own anchor.'],
    ['infinity', withNodes('a: { input: .inf }'), '3:15 JSON cannot hold the number .inf. Put it in quotes.'],
    [
      'an integer that would lose digits',
      withNodes('a: { input: 12345678901234567890 }'),
      '3:15 nodes.a.input is too large an integer to keep its digits. Put it in quotes.',
    ],
    [
      'a template of another language',
      withNodes('a:', '  input: {{ input.x }}'),
      '4:13 A key must be text. An expression is written "${…}".',
    ],
  ])('%s', (_, text, ...expected) => {
    expect(problemsOf(text)).toEqual(expected);
  });
});

test.each([
  [withNodes('a: { input: ${input} }'), '3:16'],
  [withNodes('a:', '  input: [${input.a}, 1]'), '4:14'],
  [withNodes('a:', '  input: ${input.a ? 1 : 2}'), '4:12'],
  [withNodes('a:', '  input:', '    - ${input.a ? 1 : 2}'), '5:9'],
])('an unquoted expression that YAML misreads gets a hint: %j', (text, position) => {
  const [problem, ...more] = problemsOf(text);
  expect([problem.split(' ')[0], problem.slice(-QUOTE_IT.length), more]).toEqual([position, QUOTE_IT, []]);
});

test('tasks and flows are looked up where they are known, and only a near name counts as misspelt', () => {
  const text = withNodes('a: { task: mail.sned, fallback: [step1, step2] }', 'b: { flow: biling }');
  const types = new Map(['mail.send', 'step1'].map((type) => [type, { type }]));
  const flows = new Map([['billing', {}]]);
  expect(problemsOf(text)).toEqual([]);
  expect(problemsOf(text, { types, flows })).toEqual([
    '3:14 nodes.a.task names the task "mail.sned", which is not known. Did you mean "mail.send"?',
    '3:43 nodes.a.fallback[1] names the task "step2", which is not known. Did you mean "step1"?',
    '4:14 nodes.b.flow names the flow "biling", which is not published. Did you mean "billing"?',
  ]);
  expect(checkFlow(text, { types, flows }).problems.map(({ doubt }) => doubt)).toEqual([
    'misspelt',
    'unknown',
    'unpublished',
  ]);
});

describe('a graph', () => {
  const draw = (text: string, format: 'mermaid' | 'dot') => {
    const { plan, problems } = checkFlow(text);
    expect(problems).toEqual([]);
    return drawPlan(plan!, format).split('\n');
  };

  test('has the edges that references imply', () => {
    expect(draw(REPORT, 'mermaid').slice(-3)).toEqual([
      '  n0 --> n1',
      '  n1 --> n2',
      '  n2 -->|"all_done"| n3',
    ]);
  });

  test('keeps every name as text', () => {
    const hostile = '"]; x --> <b>&amp;\\\r%%{}`';
    const text = JSON.stringify({
      name: 'f',
      start: 'end',
      nodes: { end: { task: hostile, next: { [hostile]: null } } },
    });
    const mermaid = '#34;#93;#59; x --#62; #60;b#62;#38;amp#59;#92;#13;#37;#37;#123;#125;#96;';
    expect(draw(text, 'mermaid')).toEqual([
      'flowchart TD',
      `  n0["end<br>${mermaid}"]`,
      '  nstart["start"]',
      '  nstart --> n0',
      '  nend["end"]',
      `  n0 -->|"${mermaid}"| nend`,
    ]);
    const dot = '\\"]; x --> <b>&amp;amp;\\\\ %%{}`';
    expect(draw(text, 'dot')).toEqual(
      expect.arrayContaining([`  n0 [label="end\\n${dot}"];`, `  n0 -> nend [label="${dot}"];`]),
    );
  });
});
