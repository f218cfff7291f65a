// The gRPC server alone. The public entry `millrace/server` would load the HTTP server with it.
export { startGateway } from '../server/grpc/gateway.js';
