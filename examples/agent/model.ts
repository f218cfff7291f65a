// Stands in for a language model that can call tools. It follows a script, so the example needs no network.

export interface Message {
  role: 'user' | 'model' | 'tool';
  text: string;
}

export type Reply = { tool: 'findOrder' | 'refund'; order: string } | { answer: string };

export async function askModel(messages: readonly Message[]): Promise<Reply> {
  const order = /\d+/.exec(messages[0]!.text)?.[0];
  const last = messages.at(-1)!;
  if (!order) return { answer: 'Which order do you mean?' };
  if (last.role === 'user') return { tool: 'findOrder', order };
  if (last.text.includes('damaged')) return { tool: 'refund', order };
  return { answer: `About order ${order}: ${last.text}` };
}
