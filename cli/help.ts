/** Formats the examples that follow a command's help. */
export function examples(...lines: string[]): string {
  return ['', 'Examples:', ...lines.map((line) => `  ${line}`)].join('\n');
}

export const INPUT_HELP = 'JSON, @file, or - for stdin';
export const MODULES_HELP = '.ts or .js files that export tasks, flow files, or folders of them';
