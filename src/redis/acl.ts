// Finds out whether the Redis user may do everything that Millrace needs. `open.ts` asks this of each new connection.
// Redis does not undo a script's writes when a later command is denied, so a missing permission could leave a commit
// half applied. A user who lacks one is therefore refused at the start.

import { messageOf, MillraceError } from '../model/errors.js';
import { LEASES_TYPE } from '../model/limits.js';
import { BULLMQ_COMMANDS, CLUSTER_COMMANDS, OPTIONAL_COMMANDS, STORE_COMMANDS } from './acl-commands.js';
import type { RedisClient } from './clients.js';
import type { RedisKeys } from './keys.js';

/** The name that stands for any type, table, process or channel in the keys that are tried. */
const SAMPLE = 'check';

/**
 * Finds out what the user may not do, and leaves no key behind. Redis 7 can be asked with `acl_check_cmd`. Redis 6
 * cannot, so there the script tries each command on a key that it deletes again at once.
 * KEYS   an unused key of the store. If the script runs at all, the user may read and write that key.
 * ARGV   a channel that nobody listens to; the keys to try, as JSON; the commands as JSON, each a list of words
 * Reply  the keys that are denied; the commands that are denied; the commands that the server does not have
 */
const FIND_DENIALS = `
local keys, denied, absent = {}, {}, {}
local function failureOf(words)
  local reply = redis.pcall(unpack(words))
  return type(reply) == 'table' and reply.err or ''
end
local function isDenial(text) return text:find('NOPERM') or text:find("user executing the script can't") end

for _, key in ipairs(cjson.decode(ARGV[2])) do
  local isDenied
  if redis.acl_check_cmd then isDenied = select(2, pcall(redis.acl_check_cmd, 'EVAL', '', '1', key)) == false
  else isDenied = failureOf({ 'EXISTS', key }):find("can't access") end
  if isDenied then keys[#keys + 1] = key end
end

for _, words in ipairs(cjson.decode(ARGV[3])) do
  for i, word in ipairs(words) do words[i] = word == 'KEY' and KEYS[1] or word == 'CHANNEL' and ARGV[1] or word end
  if redis.acl_check_cmd then
    local asked, answer = pcall(redis.acl_check_cmd, unpack(words))
    if asked and not answer then denied[#denied + 1] = words[1] end
    local failure = not asked and (type(answer) == 'table' and answer.err or tostring(answer)) or ''
    if failure:find('Invalid command') then absent[#absent + 1] = words[1] end
  else
    local failure = failureOf(words)
    if isDenial(failure) then denied[#denied + 1] = words[1] end
    -- A script cannot try SUBSCRIBE. But a channel that is denied for publishing is denied for subscribing too.
    if failure:find("can't publish") then denied[#denied + 1] = 'SUBSCRIBE' end
    if denied[1] == 'DEL' then break end
    redis.pcall('DEL', KEYS[1])
  end
end
return { keys, denied, absent }`;

type AclScriptReply = [keys: string[], denied: string[], absent: string[]];

export interface AclFindings {
  /** The error with which to refuse the connection, if the user lacks something that is required. */
  readonly refusal?: MillraceError;
  /** One message for each optional command that the user lacks. */
  readonly warnings: readonly string[];
}

/** Tries the namespace's keys and Millrace's commands, and returns what the user lacks. */
export async function checkAcl(client: RedisClient, keys: RedisKeys, address: string): Promise<AclFindings> {
  const samples = sampleKeys(keys);
  const required = [...STORE_COMMANDS, ...BULLMQ_COMMANDS, ...(client.isCluster ? CLUSTER_COMMANDS : [])];
  const commands = [...required, ...Object.keys(OPTIONAL_COMMANDS)].map((command) => command.split(' '));
  const args = [keys.channelPrefix + SAMPLE, JSON.stringify([...samples.keys()]), JSON.stringify(commands)];
  let reply: AclScriptReply;
  try {
    reply = (await client.eval(FIND_DENIALS, 1, keys.receipt(SAMPLE), ...args)) as AclScriptReply;
  } catch (error) {
    const text = messageOf(error);
    if (!text.startsWith('NOPERM')) throw error;
    const rule = /'eval'/i.test(text) ? '+eval' : `~${keys.patterns.store}`;
    const note = ' It also denies the check, so more may be missing.';
    return { refusal: deniedError(address, [rule], note), warnings: [] };
  }

  const [deniedKeys, denied, absent] = reply;
  const isRequired = (name: string): boolean => required.some((command) => nameOf(command) === name);
  // A proxy that presents itself as a single node never redirects, so it need not have ASKING.
  const lacking = absent.filter((name) => isRequired(name) && !CLUSTER_COMMANDS.includes(name));
  if (lacking.length > 0) {
    const message = `Redis at ${address} does not have ${lacking.join(', ')}, which Millrace needs. Check its rename-command settings.`;
    return { refusal: new MillraceError('PERMISSION_DENIED', message), warnings: [] };
  }
  const rules = [
    ...new Set(deniedKeys.map((key) => `~${samples.get(key)!}`)),
    ...commandRules(denied.filter(isRequired), keys),
  ];
  const warnings = Object.entries(OPTIONAL_COMMANDS)
    .filter(([command]) => [...denied, ...absent].includes(nameOf(command)))
    .map(([command, effect]) => `Redis at ${address} denies ${nameOf(command)}, so ${effect}.`);
  return { refusal: rules.length > 0 ? deniedError(address, rules) : undefined, warnings };
}

/** Returns the error for a user who lacks permissions. `rules` are the missing rules, as `ACL SETUSER` takes them. */
export function deniedError(address: string, rules: readonly string[], note = ''): MillraceError {
  const message = `Redis at ${address} denies what Millrace needs.${note} Add to the user's ACL: ${rules.join(' ')}`;
  return new MillraceError('PERMISSION_DENIED', message);
}

function nameOf(command: string): string {
  return command.split(' ')[0]!;
}

/**
 * Returns the ACL rules that allow the denied commands. If both PUBLISH and SUBSCRIBE are denied, Redis does not say
 * whether the commands or their channel are the cause. The rule for the channels is then given as well.
 */
function commandRules(denied: readonly string[], keys: RedisKeys): string[] {
  const rules = denied.map((name) => `+${name.toLowerCase()}`);
  const mayBeChannel = denied.includes('PUBLISH') && denied.includes('SUBSCRIBE');
  return mayBeChannel ? [...rules, `&${keys.channelPrefix}*`] : rules;
}

/** Returns one key of each kind that Millrace uses, with the ACL pattern that allows the key. */
function sampleKeys(keys: RedisKeys): Map<string, string> {
  const { index, priorities, marker } = keys.ofType(SAMPLE);
  const ofStore = [
    ...[
      keys.records,
      keys.inputs,
      keys.outputs,
      keys.types,
      keys.due,
      keys.dueMarker,
      keys.watched,
      keys.overflow(0),
    ],
    ...[...Object.values(index), priorities, marker, keys.interruptMarker(SAMPLE), keys.table(SAMPLE)],
  ];
  // BullMQ names a job's keys by the job's id, so a made-up id stands for those keys.
  const ofQueues = [LEASES_TYPE, SAMPLE].map(
    (type) => `${keys.queuePrefix}:${keys.queueName(type)}:${SAMPLE}`,
  );
  return new Map([
    [keys.format, keys.format],
    ...ofStore.map((key) => [key, keys.patterns.store] as const),
    ...ofQueues.map((key) => [key, keys.patterns.queues] as const),
  ]);
}
