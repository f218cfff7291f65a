// What the command needs to call a gateway. Importing this file loads gRPC.
export { connectBackend } from '../client/backend.js';
