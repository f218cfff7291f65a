// The log of `millrace dev`, `worker` and `gateway`.
import { styleText } from 'node:util';
import { pino, type DestinationStream } from 'pino';
import type { Logger, Queue, TaskRecord } from '../../src/index.js';
import { userFrames } from '../output/record.js';
import { clockTime, printable, roughDuration } from '../output/text.js';
import type { Settings } from '../settings/settings.js';

const COLOURS = { debug: 'gray', info: 'green', warn: 'yellow', error: 'red' } as const;

interface PinoLogLine {
  level: keyof typeof COLOURS;
  time: string;
  msg: string;
  /** The frames of the user's code in an error's stack. */
  frames?: string[];
}

/**
 * Writes log lines for a person. It leaves out the structured fields, because each message already says what they
 * hold.
 */
const terminalDestination: DestinationStream = {
  write(line) {
    const { level, time, msg, frames = [] } = JSON.parse(line) as PinoLogLine;
    const label = level.padEnd('error'.length);
    const painted = process.stderr.hasColors()
      ? styleText(COLOURS[level], label, { validateStream: false })
      : label;
    const lines = [`${clockTime(Date.parse(time))} ${painted} ${printable(msg)}`];
    for (const frame of frames) lines.push(`    ${printable(frame)}`);
    process.stderr.write(`${lines.join('\n')}\n`);
  },
};

/** Returns a logger that writes to stderr: readable lines if stderr is a terminal, and otherwise JSON. */
export function createLogger(settings: Settings): Logger & { isLevelEnabled(level: string): boolean } {
  const options = {
    level: settings.logLevel,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  return pino(options, process.stderr.isTTY ? terminalDestination : process.stderr);
}

/** Logs the outcomes of attempts, without inputs or outputs. Successes are logged only if `successLevel` is given. */
export function logAttempts(queue: Queue, logger: Logger, successLevel?: 'info' | 'debug'): void {
  const failureLog = (task: TaskRecord, whatHappened: string): [Record<string, unknown>, string] => {
    const { id, type, attempts, error = task.history.at(-1)?.error } = task;
    const fields = { id, type, attempts, code: error?.code, frames: error && userFrames(error) };
    return [fields, `${type} ${id} ${whatHappened}: ${error?.message}`];
  };
  queue.on('failure', (task) => logger.error(...failureLog(task, 'failed')));
  queue.on('retry', (task) => logger.warn(...failureLog(task, 'will be tried again')));
  if (!successLevel) return;
  queue.on('success', ({ id, type, attempts, startedAt = 0, finishedAt = startedAt }) => {
    const ms = finishedAt - startedAt;
    logger[successLevel]({ id, type, attempts, ms }, `${type} ${id} succeeded in ${roughDuration(ms)}`);
  });
}
