export { startGateway, type Gateway, type GatewayOptions } from './gateway.js';
export { startHttp, type HttpServerOptions, type HttpServer } from './http.js';
export { createHttpHandler, type HttpHandler, type HttpHandlerOptions } from './handler.js';
