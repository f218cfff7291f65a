// The entry `millrace/builtin`: ready-made tasks, and then ready-made middleware.

export { chat, type ChatInput, type ChatOptions, type ChatOutput } from './chat.js';
export { command, type CommandInput, type CommandOptions, type CommandOutput } from './command.js';
export { http, type HttpInput, type HttpOptions, type HttpOutput } from './http.js';

export { circuitBreaker, type CircuitBreakerOptions } from './circuit-breaker.js';
export { logging, type LoggingOptions } from './logging.js';
export { timing, type Timing } from './timing.js';
export { when } from './when.js';
