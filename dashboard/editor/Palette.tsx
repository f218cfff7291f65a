import { useState, type ReactNode } from 'react';
import { Spinner } from '../parts/states.js';
import { useCatalog } from '../tasks/catalog.js';

export const DRAG_TYPE = 'application/x-millrace-node';

export interface Piece {
  name: string;
  description?: string;
  node: object;
}

const BUILT_IN: readonly Piece[] = [
  { name: 'sleep', description: 'Let some time pass', node: { sleep: '1m' } },
  { name: 'wait', description: 'Wait for a signal, such as an approval', node: { wait: 'approval' } },
  { name: 'fail', description: 'End the run as failed', node: { fail: 'It cannot go on.' } },
  { name: 'value', description: 'Compute a value, with no task', node: { input: '${input}' } },
];

export function Palette({ add }: { add(piece: Piece): void }): ReactNode {
  const [wanted, setWanted] = useState('');
  const catalog = useCatalog();
  const piecesOf = (of: string): Piece[] =>
    (catalog ?? [])
      .filter(({ kind }) => kind === of)
      .map(({ name, description }) => ({ name, description, node: { [of]: name } }));
  const matches = ({ name, description = '' }: Piece): boolean =>
    `${name} ${description}`.toLowerCase().includes(wanted.toLowerCase());
  const groups = Object.entries({ Tasks: piecesOf('task'), Flows: piecesOf('flow'), Control: BUILT_IN })
    .map(([title, pieces]) => ({ title, pieces: pieces.filter(matches) }))
    .filter(({ pieces }) => pieces.length > 0);
  return (
    <aside className="palette" aria-label="Palette">
      <input
        type="search"
        aria-label="Search the palette"
        placeholder="Search"
        value={wanted}
        onChange={(event) => setWanted(event.target.value)}
      />
      {!catalog && <Spinner />}
      {catalog && piecesOf('task').length === 0 && (
        <p className="quiet">No worker has announced a task type.</p>
      )}
      {groups.length === 0 && <p className="quiet">Nothing matches.</p>}
      {groups.map(({ title, pieces }) => (
        <section key={title}>
          <h3>{title}</h3>
          {pieces.map((piece) => (
            <button
              key={piece.name}
              draggable
              onDragStart={(event) => event.dataTransfer.setData(DRAG_TYPE, JSON.stringify(piece))}
              onClick={() => add(piece)}
            >
              <strong>{piece.name}</strong>
              {piece.description && <span>{piece.description}</span>}
            </button>
          ))}
        </section>
      ))}
    </aside>
  );
}
