// An agent that asks a model what to do until the model answers. A person must approve each refund. While the agent
// waits for that, no worker holds it, and when it goes on, no call of the model or of a tool is made again.
import { MillraceError, NonRetryableError, task, type TaskContext } from 'millrace';
import { z } from 'zod';
import { askModel, type Message } from './model.js';

const MAX_TURNS = 10;

const TOOLS = {
  findOrder: { needsApproval: false, call: async (order: string) => `Parcel ${order} arrived damaged.` },
  refund: { needsApproval: true, call: async (order: string) => `Payment ${order} was refunded.` },
};

const approval = z.object({ ok: z.boolean() });

/** Waits for a person's decision. Resolves with the reason why the tool may not be called, if there is one. */
async function findObjection(ctx: TaskContext): Promise<string | undefined> {
  try {
    const { ok } = await ctx.waitFor('approval', { timeout: '2d', schema: approval });
    return ok ? undefined : 'A person has refused this.';
  } catch (error) {
    if (error instanceof MillraceError && error.code === 'TIMEOUT')
      return 'Nobody has approved this in time.';
    throw error;
  }
}

export const agent = task({
  name: 'agent',
  description: "Answer a customer's request, with tools",
  input: z.object({ request: z.string() }),
  async run({ request }, ctx) {
    const messages: Message[] = [{ role: 'user', text: request }];
    for (let turn = 0; turn < MAX_TURNS; turn++) {
      const reply = await ctx.step('ask', () => askModel(messages), { retry: 3, timeout: '2m' });
      if ('answer' in reply) return reply.answer;
      // The record shows what the agent is about to do, so that a person knows what to approve.
      ctx.progress(reply);
      const { needsApproval, call } = TOOLS[reply.tool];
      const objection = needsApproval ? await findObjection(ctx) : undefined;
      const text = objection ?? (await ctx.step(reply.tool, () => call(reply.order)));
      messages.push({ role: 'model', text: JSON.stringify(reply) }, { role: 'tool', text });
    }
    throw new NonRetryableError(`The model gave no answer in ${MAX_TURNS} turns.`);
  },
});
