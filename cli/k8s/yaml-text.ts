/**
 * Escapes the characters that YAML 1.1 refuses or takes for line ends. Kubernetes reads both manifests and the JSON
 * of an apply as YAML 1.1. These characters occur only inside double quotes, where an escape means the same in JSON
 * and YAML.
 */
export function escapeForYaml(text: string): string {
  return text.replace(
    /[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
