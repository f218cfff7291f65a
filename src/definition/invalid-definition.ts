import { pathText, problemText, type DefinitionProblem } from '../expression/problems.js';
import { MillraceError } from '../model/errors.js';

const MAX_PROBLEMS_SHOWN = 10;

/**
 * Creates the `INVALID_FLOW` error for a definition of a flow or a stream network, with a message that lists the
 * first problems. Lines and columns are left out if `text` is a single line. Such a text is usually generated from a
 * definition that was given as data, so positions in it would mean nothing to the user.
 */
export function invalidDefinition(
  text: string,
  name: string | undefined,
  problems: readonly DefinitionProblem[],
  kind = 'flow',
): MillraceError {
  const lines = problems.slice(0, MAX_PROBLEMS_SHOWN).map((problem) => {
    const position = text.trim().includes('\n') ? ` (line ${problem.line}, column ${problem.column})` : '';
    return problemText(problem) + position;
  });
  if (problems.length > lines.length) lines.push(`And ${problems.length - lines.length} more.`);
  const message = `The ${kind} ${name ? `${name} ` : ''}is not valid. ${lines.join('\n')}`;
  return new MillraceError('INVALID_FLOW', message, { path: pathText(problems[0]!.path) || undefined });
}
