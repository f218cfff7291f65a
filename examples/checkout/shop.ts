// Stands in for a shop's warehouse and its payment provider. Like real ones, they take a key for each order, so that a
// call that is repeated has no second effect.
import { NonRetryableError } from 'millrace';

const PRICES = new Map([
  ['lamp', 40],
  ['desk', 300],
]);
const CARD_LIMIT = 500;

/** The items that are put aside, and the amounts that are paid, by order. */
export const reservations = new Map<string, string[]>();
export const payments = new Map<string, number>();

function priceOf(item: string): number {
  const price = PRICES.get(item);
  if (price === undefined) throw new NonRetryableError(`No ${item} is in stock.`);
  return price;
}

/** Resolves with the price of the items. */
export async function reserve(order: string, items: string[]): Promise<number> {
  const total = items.reduce((sum, item) => sum + priceOf(item), 0);
  reservations.set(order, items);
  return total;
}

export async function release(order: string): Promise<void> {
  reservations.delete(order);
}

export async function charge(order: string, amount: number): Promise<void> {
  if (amount > CARD_LIMIT) throw new NonRetryableError('The card was declined.');
  payments.set(order, amount);
}

export async function refund(order: string): Promise<void> {
  payments.delete(order);
}
