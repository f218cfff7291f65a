// Loads gRPC service definitions from the compiled .proto files in the `*.generated.ts` modules, so that no .proto file
// has to be read at run time.
import { loadFileDescriptorSetFromObject, type ServiceDefinition } from '@grpc/proto-loader';

/** One compiled .proto file. */
export interface ProtoFile {
  /** The file's descriptor as JSON, with camel-case field names. Messages are encoded and decoded from it. */
  readonly codec: {
    readonly name: string;
    readonly package: string;
    readonly dependency?: readonly string[];
    readonly service: readonly { readonly name: string; readonly [field: string]: unknown }[];
    readonly [field: string]: unknown;
  };
  /** The file's descriptor as the compiler wrote it, in base64. Server reflection hands this one out. */
  readonly base64: string;
}

export const QUEUE_SERVICE = 'millrace.v1.QueueService';
export const WORKER_SERVICE = 'millrace.v1.WorkerService';

/** Returns the full names of the services that a file declares, such as `millrace.v1.QueueService`. */
export function serviceNames({ codec }: ProtoFile): string[] {
  return codec.service.map(({ name }) => `${codec.package}.${name}`);
}

/** Loads the service with this full name from the file that declares it and the files which that file imports. */
export function loadService(files: readonly ProtoFile[], name: string): ServiceDefinition {
  const declaring = files.find((candidate) => serviceNames(candidate).includes(name))!.codec;
  const file = files
    .map(({ codec }) => codec)
    .filter((codec) => codec === declaring || declaring.dependency?.includes(codec.name));
  const loaded = loadFileDescriptorSetFromObject({ file }, { defaults: true, longs: Number, enums: String });
  return loaded[name] as ServiceDefinition;
}
