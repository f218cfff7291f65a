// The parts of the Kubernetes client library that the command uses. The whole library would double the size of an
// install, so it is a dev dependency, and the build replaces this module with a bundle of these parts. Other modules
// may import only types from the library.
export { KubeConfig } from '@kubernetes/client-node/dist/config.js';
export { PortForward } from '@kubernetes/client-node/dist/portforward.js';
