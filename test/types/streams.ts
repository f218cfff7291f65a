// Compile-time tests of stream networks. types.test.ts compiles this file, and nothing runs it.
import { createWriteStream } from 'node:fs';
import { PassThrough } from 'node:stream';
import { createQueue, task } from 'millrace';
import { createClient } from 'millrace/client';
import { network, node, port, requestPort, subnetwork, type Stream, type Window } from 'millrace/stream';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

const net = network();
const [words, numbers] = [net.from(['a']), net.ticker('1s')];
const measure = task({ name: 'measure', run: (word: string) => ({ length: word.length, at: new Date() }) });
const queue = await createQueue({ tasks: [measure] });

expectTypeOf(words.map(async (word) => word.length)).toEqualTypeOf<Stream<number>>();
expectTypeOf(net.merge([words, numbers]).filter((item) => typeof item === 'string')).toEqualTypeOf<
  Stream<string>
>();
expectTypeOf(net.zip([words, numbers])).toEqualTypeOf<Stream<[string, number]>>();
expectTypeOf(words.window({ count: 2, by: (word) => word.length })).toExtend<
  Stream<Window<string, number>>
>();
expectTypeOf(words.through(queue, measure)).toEqualTypeOf<Stream<{ length: number; at: string }>>();
words.through(createClient<[typeof measure]>(), measure, { push: (word) => ({ id: word }) });
// @ts-expect-error The task takes strings.
numbers.through(queue, measure);
// @ts-expect-error A string is not a list of items.
words.flatMap((word) => word);
// @ts-expect-error There is no such route.
words.route(['a', 'b'], () => 'c');

words.to(process.stdout);
words.to(createWriteStream('words'), { end: false });
words.to(new PassThrough() as NodeJS.WritableStream);
words.to(new WritableStream<string>());
// @ts-expect-error The web stream takes strings.
numbers.to(new WritableStream<string>());

const repeat = node({
  name: 'repeat',
  inputs: { word: port<string>() },
  outputs: { out: port<string[]>(), ask: requestPort<string, number>() },
  params: z.object({ joiner: z.string() }),
  create: ({ emit, params }) => ({
    on: {
      async word(word) {
        expectTypeOf(word).toEqualTypeOf<string>();
        await emit.out([params.joiner, word.repeat(await emit.ask(word))]);
        // @ts-expect-error The output takes arrays.
        emit.out(word);
      },
    },
  }),
});
const answering = <Reply>(reply: Reply) =>
  node({
    name: 'answer',
    inputs: { asked: requestPort<string, Reply>() },
    create: () => ({ on: { asked: () => reply } }),
  });
// @ts-expect-error An input has no handler.
node({ name: 'unhandled', inputs: { in: port() }, create: () => ({ on: {} }) });

const params = { joiner: '' };
const { inputs, outputs } = net.add(repeat, { params, key: (word) => word.toLowerCase() });
net.connect(words, inputs.word);
words.to(inputs.word);
net.connect(outputs.ask, net.add(answering(1)).inputs.asked);
expectTypeOf(words.pipe(repeat, { params })).toEqualTypeOf<Stream<string[]>>();
// @ts-expect-error Numbers are not strings.
net.connect(numbers, inputs.word);
// @ts-expect-error `to` checks the type of the items too.
numbers.to(inputs.word);
// @ts-expect-error `pipe` checks the type of the items too.
numbers.pipe(repeat, { params });
// @ts-expect-error Only some of these items are strings.
net.merge([words, numbers]).to(inputs.word);
// @ts-expect-error The reply is of another type.
net.connect(outputs.ask, net.add(answering('1')).inputs.asked);
// @ts-expect-error A plain stream cannot be connected to a request port.
net.connect(words, net.add(answering(1)).inputs.asked);
// @ts-expect-error The node's params are missing.
net.add(repeat);

const lengths = subnetwork({
  name: 'lengths',
  inputs: { in: port<string>() },
  build: (given) => ({ out: given.in.map((word) => word.length) }),
});
expectTypeOf(words.pipe(lengths)).toEqualTypeOf<Stream<number>>();
