// What the command needs to check the options of a queue or a server, and to explain a refusal. Importing this
// file loads neither a queue nor a server, so `millrace deploy` can check the options that its pods will get.
export { parseQueueOptions } from '../queue-options.js';
export { withCertificateText } from '../redis/certificates.js';
export { addressOf, parseRedisUrl } from '../redis/url.js';
export { ExposedAddressError } from '../server/exposure.js';
