export function isFlowFile(path: string): boolean {
  return /\.(ya?ml|json)$/i.test(path);
}

/**
 * Whether a file found in a folder is a flow. A folder may hold other YAML and JSON, so the name must have `.flow.`
 * in it.
 */
export function isMarkedAsFlow(name: string): boolean {
  return /\.flow\.(ya?ml|json)$/i.test(name);
}
