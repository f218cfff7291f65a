import Table from 'cli-table3';
import { truncateText } from '../../src/for-cli/basics.js';
import { print } from './streams.js';
import { printable } from './text.js';

type TableCellValue = string | number | undefined;
/** Maps each column's heading to the function that gives a row's cell in that column. */
export type TableColumns<Row> = Record<string, (row: Row) => TableCellValue>;

const GAP = '  ';
const WIDTH_WITHOUT_TERMINAL = 160;
const MIN_LAST_COLUMN = 16;
const BORDERLESS = Object.fromEntries(
  ['top', 'bottom', 'left', 'right', 'mid']
    .flatMap((side) => [side, `${side}-mid`, `${side}-left`, `${side}-right`])
    .map((part) => [part, '']),
);

/**
 * Prints a table without borders, with numbers aligned to the right. With `lastIsProse`, the last column is cut where
 * the screen ends. No other column is ever cut, because people copy ids and names from them.
 */
export function printTable<Row>(
  rows: readonly Row[],
  columns: TableColumns<Row>,
  { lastIsProse = false, to = print } = {},
): void {
  const cells = rows.map((row) => Object.values(columns).map((cellOf) => cellOf(row)));
  const lines = [Object.keys(columns), ...cells].map((line) => line.map(textOf));
  const prose = lines.map((line) => (lastIsProse ? line.pop()! : ''));
  const table = new Table({
    chars: { ...BORDERLESS, middle: GAP },
    style: { head: [], border: [], 'padding-left': 0, 'padding-right': 0 },
    colAligns: Object.keys(columns).map((_, at) =>
      cells.some((row) => typeof row[at] === 'number') ? 'right' : 'left',
    ),
  });
  table.push(...lines);
  const room = (process.stdout.columns || WIDTH_WITHOUT_TERMINAL) - table.width - GAP.length;
  const laidOut = table
    .toString()
    .split('\n')
    .map((line, index) =>
      (line + GAP + truncateText(prose[index]!, Math.max(room, MIN_LAST_COLUMN))).trimEnd(),
    );
  for (const line of laidOut) to(line);
}

function textOf(cell: TableCellValue): string {
  return typeof cell === 'number' ? cell.toLocaleString('en-US') : printable(cell ?? '-');
}
