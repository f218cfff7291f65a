// The parsing of Redis URLs: what each form means, and that a URL that is refused never shows its password.
import { createQueue } from 'millrace';
import { expect, test } from 'vitest';
import { parseRedisUrl } from '#internal/redis/url.js';
import { refusal } from '../support/tasks.js';

const hostList = (host: string, port = 6379) => [{ host, port }];

test.each<[string, object]>([
  ['redis://', { kind: 'single', hosts: hostList('localhost'), database: 0, tls: undefined }],
  [
    ' REDISS://u:p%40@[::1]:7/2/\n',
    { hosts: hostList('::1', 7), database: 2, login: { username: 'u', password: 'p@' } },
  ],
  ['redis://:p@ss/w#r?d:+=@h', { hosts: hostList('h'), login: { password: 'p@ss/w#r?d:+=' } }],
  [
    'redis://:a?db=1&password=b@h',
    { hosts: hostList('h'), database: 0, login: { password: 'a?db=1&password=b' } },
  ],
  [
    'redis://u:12?family=4@h',
    { hosts: hostList('h'), family: undefined, login: { password: '12?family=4' } },
  ],
  ['redis+cluster://a,b:7/0', { kind: 'cluster', hosts: [...hostList('a'), ...hostList('b', 7)] }],
  ['redis+sentinel://a/my%20name/3', { hosts: hostList('a', 26379), masterName: 'my%20name', database: 3 }],
])('%j means what it meant in release 0.1.0', (url, meaning) => {
  expect(parseRedisUrl(url)).toMatchObject(meaning);
});

test.each<[string, object]>([
  ['valkey://h?', { kind: 'single', hosts: hostList('h'), tls: undefined }],
  ['valkeys+cluster://h', { kind: 'cluster', tls: { verify: true } }],
  ['redis://:p?w@h/1?family=6', { family: 6, database: 1, login: { password: 'p?w' } }],
  ['redis://h?db=4&username=u&password=a%40%26', { database: 4, login: { username: 'u', password: 'a@&' } }],
  ['redis://h?ssl=true&client_name=shop', { tls: { verify: true }, connectionName: 'shop' }],
  ['rediss://h/0?ssl_cert_reqs=required', { tls: { verify: true } }],
  ['rediss://h?ssl_cert_reqs=CERT_NONE', { tls: { verify: false } }],
  ['rediss://h?ssl_ca_certs=/a&ssl_certfile=b&ssl_keyfile=c', { tls: { ca: '/a', cert: 'b', key: 'c' } }],
  [
    'redis+sentinel://h/m?sentinel_password=s',
    { login: { password: undefined }, sentinelLogin: { password: 's' } },
  ],
  ['unix:///run/a@/r%20.sock?db=2', { kind: 'socket', path: '/run/a@/r .sock', database: 2 }],
  ['redis+unix://u:p@ss@/r.sock', { path: '/r.sock', login: { username: 'u', password: 'p@ss' } }],
])('%j is understood', (url, meaning) => {
  expect(parseRedisUrl(url)).toMatchObject(meaning);
});

test.each([
  ['redis://:hunter2@h?socket_timeout=5', '"socket_timeout", which Millrace does not take. Remove it'],
  ['redis://h?password=hunter2&protocol=3', '"protocol", which'],
  ['redis://:hunter2@h?famly=4', 'Did you mean "family"?'],
  ['redis://h?auth=hunter2', '"auth", which Millrace does not take. The parameters are: db,'],
  ['redis://h?password=a&hunter2', 'write & as %26'],
  ['redis://h:1?password=a@hunter2', 'write @ as %40'],
  ['redis+sentinel://:a@h/m?sentinelPassword=a@hunter2', 'write @ as %40'],
  ['redis://h?password=a#hunter2', '# as %23'],
  ['redis://:hunter2?x', 'must look like'],
  ['redis://:a@h?password=hunter2', 'one password before its ? and another after it'],
  ['redis://h/1?db=2', 'one database before'],
  ['redis://h?db=1&database=1', 'gives db twice'],
  ['redis://h?db=', 'gives db no value'],
  ['redis://h?db=hunter2', 'db as a number'],
  ['redis+cluster://h?db=1', 'a Cluster has only 0'],
  ['redis://h?family=5', 'family as 4, 6, or 0'],
  ['redis://h?connectionName=a+b', 'without spaces'],
  ['redis://h?sentinelPassword=hunter2', 'does not begin with redis+sentinel://'],
  ['redis+sentinel://h/m?sentinelUsername=u', 'without sentinelPassword'],
  ['redis://h?tlsCa=ca.pem', 'gives tlsCa, but does not use TLS'],
  ['rediss://h?tls=false', 'turns tls off'],
  ['rediss://h?tlsVerify=maybe', 'tlsVerify as true or false'],
  ['rediss://h?tlsKey=hunter2', 'tlsCert and tlsKey together'],
  ['rediss://h?tlsCa=ca.pem&tlsVerify=false', 'no effect'],
  ['unix:///r.sock?tls=true', 'gives tls, but names a socket'],
  ['unix:///r.sock?family=4', 'gives family, but names a socket'],
  ['unix://hunter2.sock', 'must look like'],
])('%j is refused, and no password is shown', (url, problem) => {
  expect(() => parseRedisUrl(url)).toThrow(problem);
  expect(() => parseRedisUrl(url)).not.toThrow('hunter2');
});

test('a URL in the wrong place or form is not quoted', async () => {
  const url = 'redis://:hunter2@h.invalid';
  for (const options of [url, { url: new URL(url) }, { url: [url] }]) {
    const { code, message } = await refusal(createQueue(options as any));
    expect([code, message.includes('hunter2')]).toEqual(['INVALID_INPUT', false]);
  }
});
