// The package's `millrace/server` entry, which serves a queue over gRPC or HTTP.

import '../util/require-in-bundles.js';

export { startGateway, type Gateway, type GatewayOptions } from './grpc/gateway.js';
export { startHttp, type HttpServerOptions, type HttpServer } from './http/http-server.js';
export { createHttpHandler, type HttpHandler, type HttpHandlerOptions } from './http/handler.js';
