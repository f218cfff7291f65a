// An order that reserves goods, takes a payment and ships. If one of those fails, a `catch` undoes the ones before it.
import { NonRetryableError, task } from 'millrace';
import { z } from 'zod';
import { charge, refund, release, reserve } from './shop.js';

const COUNTRIES = ['DE', 'FR', 'GB'];
const retry = { attempts: 5, delay: '1s', factor: 2 } as const;

export const ship = task({
  name: 'parcel.ship',
  description: 'Book a courier, and give the tracking number',
  input: z.object({ order: z.string(), country: z.string() }),
  retry,
  run({ order, country }) {
    if (!COUNTRIES.includes(country)) throw new NonRetryableError(`No courier goes to ${country}.`);
    return `${country}-${order}`;
  },
});

export const checkout = task({
  name: 'checkout',
  description: 'Reserve, charge and ship an order, or undo what was done',
  input: z.object({ items: z.array(z.string()), country: z.string() }),
  async run({ items, country }, ctx) {
    const order = ctx.id;
    // This list needs no storing, because a replay builds it again.
    const undo: [name: string, work: () => Promise<void>][] = [];
    try {
      // Each undoing is listed before its step, because a step that fails may still have had its effect.
      undo.unshift(['release', () => release(order)]);
      const total = await ctx.step('reserve', () => reserve(order, items), { retry });
      undo.unshift(['refund', () => refund(order)]);
      await ctx.step('charge', () => charge(order, total), { retry });
      return { status: 'shipped', total, tracking: await ctx.run(ship, { order, country }) };
    } catch (error) {
      for (const [name, work] of undo) await ctx.step(name, work, { retry });
      // If the error were thrown again, a retry would repeat the failed step, and could ship a refunded order.
      return { status: 'undone', reason: (error as Error).message };
    }
  },
});
