import { status, type Server, type ServerDuplexStream } from '@grpc/grpc-js';
import { loadService, serviceNames, type ProtoFile } from '../../wire/descriptors.js';
import { FILES as OWN_FILES } from '../../wire/millrace.generated.js';
import { FILES as STANDARD_FILES } from '../../wire/standard.generated.js';

interface ReflectionRequest {
  host: string;
  listServices?: string;
  fileByFilename?: string;
  fileContainingSymbol?: string;
  allExtensionNumbersOfType?: string;
}

/** A named part of a protobuf descriptor, such as a file, a service or a message. It may hold further parts. */
type DescriptorNode = Readonly<Record<string, unknown>>;

const FILES = [...OWN_FILES, ...STANDARD_FILES];
/** The fields of a descriptor that list the parts that it holds. */
const MEMBER_FIELDS = ['service', 'method', 'messageType', 'nestedType', 'enumType'];

/**
 * Adds gRPC's standard reflection service to `server`, which lets tools such as grpcurl call the gateway without its
 * .proto files. The stock implementation is not used because it reads .proto files from disk, which a bundled
 * application does not have.
 */
export function addReflection(server: Server): void {
  for (const version of ['v1', 'v1alpha']) {
    server.addService(loadService(FILES, `grpc.reflection.${version}.ServerReflection`), {
      ServerReflectionInfo(call: ServerDuplexStream<ReflectionRequest, object>) {
        call.on('data', (request: ReflectionRequest) => {
          // The next request is read only after this answer is written, so that unread answers cannot pile up.
          call.pause();
          call.write({ validHost: request.host, originalRequest: request, ...answer(request) }, () =>
            call.resume(),
          );
        });
        call.on('end', () => call.end());
      },
    });
  }
}

function answer({
  listServices,
  fileByFilename,
  fileContainingSymbol,
  allExtensionNumbersOfType,
}: ReflectionRequest): object {
  if (listServices !== undefined) {
    return { listServicesResponse: { service: FILES.flatMap(serviceNames).map((name) => ({ name })) } };
  }
  if (fileDeclaring(allExtensionNumbersOfType)) {
    // No message here has extensions, so the list of their numbers is left empty.
    return { allExtensionNumbersResponse: { baseTypeName: allExtensionNumbersOfType } };
  }
  const file =
    FILES.find(({ codec }) => codec.name === fileByFilename) ?? fileDeclaring(fileContainingSymbol);
  if (file) return { fileDescriptorResponse: { fileDescriptorProto: [Buffer.from(file.base64, 'base64')] } };
  return { errorResponse: { errorCode: status.NOT_FOUND, errorMessage: 'No such file or symbol.' } };
}

function fileDeclaring(symbol: string | undefined): ProtoFile | undefined {
  return FILES.find(({ codec }) => symbolsIn(codec, codec.package).some((name) => name === symbol));
}

/** Returns the full names of everything that `node` holds, at any depth. `scope` is the prefix of those names. */
function symbolsIn(node: DescriptorNode, scope: string): string[] {
  return MEMBER_FIELDS.flatMap((kind) => (node[kind] ?? []) as DescriptorNode[]).flatMap((member) => {
    const name = `${scope}.${member.name as string}`;
    return [name, ...symbolsIn(member, name)];
  });
}
