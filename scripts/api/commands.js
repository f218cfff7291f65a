/** Returns the lines of api/command.txt: one for each command, flag and setting. */
export async function commandLines() {
  const { createProgram } = await import('../../dist/cli/program.js');
  const { SETTINGS } = await import('../../dist/cli/settings/catalog.js');
  const lines = Object.entries(SETTINGS).map(([name, { value, many, only }]) =>
    ['setting', name, value, many, only && `only as ${only}`].filter(Boolean).join(' '),
  );
  function visit(command, outer) {
    const name = `${outer}${command.name()}`;
    const shapeOf = (argument) =>
      `${argument.required ? '<' : '['}${argument.name()}${argument.variadic ? '...' : ''}${argument.required ? '>' : ']'}`;
    lines.push([name, ...command.registeredArguments.map(shapeOf)].join(' '));
    for (const { flags, argChoices = [] } of command.options)
      lines.push(`${name} ${flags}`, ...argChoices.map((choice) => `${name} ${flags} = ${choice}`));
    for (const inner of command.commands) visit(inner, `${name} `);
  }
  visit(createProgram(), '');
  return lines.sort();
}
