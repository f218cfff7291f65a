import type { QueueOptions } from '../../src/index.js';
import { inUserTerms } from '../failure.js';
import { SETTING_NAMES } from './catalog.js';
import type { Settings } from './settings.js';

type OptionsFromSettings = Omit<QueueOptions, 'tasks'>;

/** Calls `use` with the settings as options for a queue. If `use` refuses an option, the error names the setting. */
export function withQueueOptions<T>(
  settings: Settings,
  use: (options: OptionsFromSettings) => T | Promise<T>,
): Promise<T> {
  const labels = Object.fromEntries(SETTING_NAMES.map((name) => [`options.${name}`, settings.label(name)]));
  return inUserTerms({ ...labels, url: settings.label('redis') }, async () =>
    use({ ...optionsOf(settings), url: await redisUrlOf(settings) }),
  );
}

/**
 * Returns the Redis URL with the text of each certificate in place of its path, so that it works in any folder and in
 * a pod.
 */
export async function redisUrlOf(settings: Settings): Promise<string | undefined> {
  const url = settings.text('redis');
  if (url === undefined) return undefined;
  const { withCertificateText } = await import('../../src/for-cli/options.js');
  return inUserTerms({ url: settings.label('redis') }, () =>
    withCertificateText(url, settings.folder('redis')),
  );
}

function optionsOf(settings: Settings): OptionsFromSettings {
  const retention = settings.text('retention');
  return {
    namespace: settings.text('namespace'),
    concurrency: settings.number('concurrency'),
    threads: settings.number('threads'),
    lease: settings.text('lease'),
    maxRedeliveries: settings.number('maxRedeliveries'),
    retention: { succeeded: retention, failed: settings.text('failedRetention') ?? retention },
    maxPending: settings.number('maxPending'),
    maxValueBytes: settings.maxValueBytes,
  };
}
