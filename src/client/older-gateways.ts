// The calls whose options a gateway of release 0.1.0 does not have. Protobuf ignores a field that it does not know, so
// such a gateway would otherwise report success for something else than was asked of it.
import type { PushSpec } from '../model/backend.js';
import { isMillraceError, MillraceError } from '../model/errors.js';
import { isMergeable } from '../model/push-options.js';
import type { RawSchedule, ScheduleSpec } from '../model/schedule.js';
import { randomText } from '../util/ids.js';
import type { SignalRequest } from '../wire/messages.generated.js';
import { UNKNOWN_CALL } from '../wire/protocol.js';
import { fromSchedule, toScheduleSpec } from '../wire/schedules.js';
import type { GatewayCaller } from './gateway-caller.js';

type Call = GatewayCaller['call'];

function isUnknownCall(error: unknown): boolean {
  return isMillraceError(error) && (error.cause as Error | undefined)?.name === UNKNOWN_CALL;
}

function tooOldError(feature: string, outcome: string): MillraceError {
  return new MillraceError(
    'UNAVAILABLE',
    `The gateway is too old for ${feature}. ${outcome} Upgrade the gateway.`,
  );
}

/** Resolves as `answer` does, but names the feature if the gateway does not have the call. */
export function requiring<T>(feature: string, answer: Promise<T>): Promise<T> {
  return answer.catch((error: unknown) => {
    throw isUnknownCall(error) ? tooOldError(feature, 'It has changed nothing.') : error;
  });
}

/** Whether a push must go in `guardedTasks`, because an older gateway would store it without one of its options. */
export function needsGuard({ settings }: PushSpec): boolean {
  return settings?.group !== undefined || isMergeable(settings);
}

/** Makes the error for guarded tasks that a gateway has passed over. Another gateway may have got them before. */
export function guardedPushError(mayBeStored: boolean): MillraceError {
  return tooOldError(
    'the push options group, unique, throttle and debounce',
    mayBeStored
      ? 'Another gateway may have stored tasks of this call: check before you repeat it.'
      : 'It has changed nothing.',
  );
}

export async function setSchedule(call: Call, spec: ScheduleSpec): Promise<RawSchedule> {
  const skipFeature = "overlap: 'skip'";
  const skips = spec.overlap === 'skip';
  const groupFeature = "a schedule's group";
  const { group } = spec.options;
  // A gateway that lacks the option lacks the call too, so it is found out before it stores the schedule.
  if (skips) await requiring(skipFeature, call('GetEpoch', {}));
  if (group !== undefined) await requiring(groupFeature, call('ListGroups', { type: spec.type, limit: 1 }));
  const stored = fromSchedule((await call('SetSchedule', toScheduleSpec(spec))).schedule!);
  // The calls may have reached different gateways.
  const outcome = `It has stored the schedule ${spec.name} without that.`;
  if (skips && stored.overlap !== 'skip') throw tooOldError(skipFeature, outcome);
  if (stored.options.group !== group) throw tooOldError(groupFeature, outcome);
  return stored;
}

/**
 * Sends a signal under an id, which makes it safe to send again when a gateway goes away. If the caller has given no
 * id, an older gateway is sent the plain signal, and only once.
 */
export async function sendSignal(
  call: Call,
  signal: SignalRequest,
  givenId: string | undefined,
): Promise<void> {
  const request = { ...signal, signalId: givenId ?? randomText(22) };
  let mayBeDelivered = false;
  try {
    await call('SignalOnce', (mayHaveRun) => {
      mayBeDelivered = mayHaveRun;
      return request;
    });
  } catch (error) {
    if (!isUnknownCall(error)) throw error;
    if (mayBeDelivered)
      throw tooOldError(
        'a signal that is sent again',
        'The first try may have taken effect: check before you repeat it.',
      );
    if (givenId !== undefined) throw tooOldError("a signal's id", 'It has changed nothing.');
    await call('Signal', signal, { repeat: false });
  }
}
