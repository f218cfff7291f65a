// The HTTP server alone. The public entry `millrace/server` would also load gRPC, which a worker does not need.
export { startHttp } from '../server/http/http-server.js';
