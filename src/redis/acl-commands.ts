// The commands that a Redis user must be allowed to run, which `acl.ts` tries on each new connection. docs/redis.md
// gives the same list as an ACL, and the tests compare both lists with the scripts. Each command is written with
// arguments that it accepts. KEY and CHANNEL stand for a key and a channel of the namespace.

/** The commands of the store and its scripts. `DEL` is first, because the trial on Redis 6 needs it to clean up. */
export const STORE_COMMANDS: readonly string[] = [
  'DEL KEY',
  'EVALSHA 0 1 KEY',
  'EXISTS KEY',
  'GET KEY',
  'HDEL KEY 0',
  'HEXISTS KEY 0',
  'HGETALL KEY',
  'HINCRBY KEY 0 1',
  'HMGET KEY 0',
  'HSET KEY 0 0',
  'MGET KEY',
  'PEXPIRE KEY 1',
  'PUBLISH CHANNEL 0',
  'SADD KEY 0',
  'SET KEY 0',
  'SMEMBERS KEY',
  'SREM KEY 0',
  'SUBSCRIBE CHANNEL',
  'TYPE KEY',
  'UNLINK KEY',
  'ZADD KEY 0 0',
  'ZCARD KEY',
  'ZRANGE KEY 0 0',
  'ZRANGEBYSCORE KEY 0 0',
  'ZREM KEY 0',
  'ZREVRANGEBYSCORE KEY 0 0',
  'ZSCORE KEY 0',
];

/** The further commands that BullMQ's scripts run for the kinds of job that Millrace gives them. */
export const BULLMQ_COMMANDS: readonly string[] = [
  'HGET KEY 0',
  'HMSET KEY 0 0',
  'INCR KEY',
  'LLEN KEY',
  'LPUSH KEY 0',
  'LRANGE KEY 0 0',
  'LREM KEY 0 0',
  'PTTL KEY',
  'RPOPLPUSH KEY KEY',
  'RPUSH KEY 0',
  'SCARD KEY',
  'XADD KEY * 0 0',
  'XTRIM KEY MAXLEN 0',
  'ZPOPMIN KEY',
];

/** A Cluster's client sends ASKING to follow a slot that is being moved. */
export const CLUSTER_COMMANDS: readonly string[] = ['ASKING'];

/** The commands that Millrace can work without, each with the consequence that its warning names. */
export const OPTIONAL_COMMANDS: Readonly<Record<string, string>> = {
  'BZPOPMIN KEY 1': 'idle workers poll for tasks',
  'HLEN KEY': 'long inputs and outputs are not spread over several keys',
  TIME: "each process goes by its own machine's clock",
  'ZLEXCOUNT KEY - +':
    'groups cannot be listed, and a type that limits the concurrency of its groups cannot start',
};
