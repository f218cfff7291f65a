import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import ts from 'typescript';

/**
 * Returns the lines of api/library.txt: one for each export, and one for each member of every type that an export
 * refers to.
 */
export function typeLines() {
  const { name, exports } = JSON.parse(readFileSync('package.json', 'utf8'));
  const entries = Object.entries(exports).filter(([, entry]) => entry.types);
  const program = ts.createProgram(
    entries.map(([, { types }]) => types),
    { module: ts.ModuleKind.NodeNext, types: [] },
  );
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const lines = new Set(Object.keys(exports).map((path) => `entry ${name}${path.slice(1)}`));
  const reached = new Set();
  const targetOf = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const isOwn = (node) => resolve(node.getSourceFile().fileName).startsWith(resolve('dist'));

  const constructible = new Set();
  for (const [path, { types }] of entries) {
    for (const symbol of checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(types)),
    )) {
      const isValue = !ts.isTypeOnlyExportDeclaration(symbol.declarations[0]);
      lines.add(`export ${name}${path.slice(1)}: ${isValue ? '' : 'type '}${symbol.name}`);
      for (const node of targetOf(symbol).declarations) {
        reached.add(node);
        if (isValue) constructible.add(node);
      }
    }
  }

  function follow(node) {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    for (const found of (symbol && targetOf(symbol).declarations) || []) {
      const isTopLevel = ts.isSourceFile(found.parent ?? found) || ts.isVariableDeclaration(found);
      if (isTopLevel && !ts.isSourceFile(found) && isOwn(found)) reached.add(found);
    }
    ts.forEachChild(node, follow);
  }
  function textOf(node) {
    follow(node);
    const text = printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile());
    return text.replace(/\s+/g, ' ').replace(/^(export )?(declare )?|;$/g, '');
  }

  for (const node of reached) {
    const own = node.name.text;
    if (!node.members) {
      lines.add(`${own}: ${textOf(node)}`);
      continue;
    }
    const head = [node.typeParameters, node.heritageClauses].flatMap((parts) =>
      Array.from(parts ?? [], textOf),
    );
    lines.add(`${own}: ${ts.isClassDeclaration(node) ? 'class' : 'interface'} ${head.join(', ')}`.trim());
    for (const member of node.members) {
      const isHidden = ts.isConstructorDeclaration(member)
        ? !constructible.has(node)
        : member.name && ts.isPrivateIdentifier(member.name);
      if (!isHidden) lines.add(`${own}.${textOf(member)}`);
    }
  }
  return Array.from(lines).sort();
}
