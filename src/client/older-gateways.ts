// The calls whose options a gateway of release 0.1.0 does not have. Protobuf ignores a field that it does not know, so
// such a gateway would otherwise report success for something else than was asked of it.
import { isMillraceError, MillraceError } from '../model/errors.js';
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

export async function setSchedule(call: Call, spec: ScheduleSpec): Promise<RawSchedule> {
  const feature = "overlap: 'skip'";
  const skips = spec.overlap === 'skip';
  // Release 0.1.0 lacks this call too, so it is found out before it stores the schedule.
  if (skips) await requiring(feature, call('GetEpoch', {}));
  const stored = fromSchedule((await call('SetSchedule', toScheduleSpec(spec))).schedule!);
  // The two calls may have reached different gateways.
  if (skips && stored.overlap !== 'skip')
    throw tooOldError(feature, `It has stored the schedule ${spec.name} without that.`);
  return stored;
}

/**
 * Sends a signal under an id, which makes it safe to send again when a gateway goes away. If the caller has given no id,
 * an older gateway is sent the plain signal, and only once.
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
