// `millrace flow publish`: checks flow files and publishes them, each sub-flow before the flows that use it.
import type { Command } from 'commander';
import { stopsPublishing, subFlowsFirst } from '../../src/for-cli/flows.js';
import type { Publication } from '../../src/index.js';
import { withQueue, type JsonFlag } from '../connect.js';
import { printJson } from '../output/json.js';
import { note, print } from '../output/streams.js';
import { printable } from '../output/text.js';
import { checkFiles, problemLine, refuseProblems } from './files.js';
import { knownToQueue } from './known.js';

export interface FlowPublishFlags extends JsonFlag {
  force?: boolean;
}

export function publish(paths: string[], { force, json }: FlowPublishFlags, command: Command): Promise<void> {
  return withQueue(command, async (backend) => {
    // All files are checked before any is published, so that a mistake in the last one does not leave the others
    // published.
    const checked = await checkFiles(paths, await knownToQueue(backend));
    const mayForce =
      !force && checked.some(({ problems }) => problems.some(({ doubt }) => doubt === 'misspelt'));
    const advice = mayForce ? ' If the name of the task is right, add --force.' : '';
    const files = refuseProblems(checked, (problem) => stopsPublishing(problem, force), advice);
    const publications: Publication[] = [];
    for (const { path, text, problems } of subFlowsFirst(files)) {
      const publication = await backend.publish({ text, force });
      const { name, version, changed } = publication;
      publications.push(publication);
      for (const problem of problems) {
        note(`${problemLine(path, problem)} A run will wait for a worker that has it.`);
      }
      const sentence = changed
        ? `Published ${name} as version ${version}.`
        : `${name} is unchanged at version ${version}.`;
      if (!json) print(printable(sentence));
    }
    if (json) printJson(publications);
  });
}
