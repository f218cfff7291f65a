// Prints the table of `millrace flow trail`: a row for each visit, and below it a row for each of its failed tries.
import type { Visit } from '../../src/index.js';
import { visitDuration } from '../output/nodes.js';
import { printTable, type TableColumns } from '../output/table.js';
import { fromNow } from '../output/text.js';

type Row = Partial<Pick<Visit, 'visit' | 'startedAt' | 'attempts'>> &
  Pick<Visit, 'node' | 'state' | 'action' | 'error'> & { took?: string };

const COLUMNS: TableColumns<Row> = {
  NODE: (row) => row.node,
  VISIT: (row) => row.visit,
  STATE: (row) => row.state,
  STARTED: (row) => (row.startedAt === undefined ? undefined : fromNow(row.startedAt)),
  TOOK: (row) => row.took,
  ATTEMPTS: (row) => row.attempts,
  ACTION: (row) => row.action,
  ERROR: (row) => row.error?.message,
};

function rowsOf(visit: Visit): Row[] {
  const { failures = [], error } = visit;
  // The only failure of a visit that failed is already in the visit's own row.
  const tries = (error && failures.length === 1 ? [] : failures).map((each): Row => {
    const item = each.index === undefined ? '' : `item ${each.index}, `;
    const fallback = each.fallback === undefined ? '' : `fallback ${each.fallback}, `;
    return { node: `↳ ${item}${fallback}attempt ${each.attempt}`, state: 'failed', error: each.error };
  });
  return [{ ...visit, took: visitDuration(visit) }, ...tries];
}

export function printTrail(visits: readonly Visit[]): void {
  printTable(visits.flatMap(rowsOf), COLUMNS, { lastIsProse: true });
}
