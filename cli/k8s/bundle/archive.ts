// Compresses files into an archive that fits in ConfigMaps. start.ts unpacks it in the pod.
import { promisify } from 'node:util';
import { brotliCompress, constants } from 'node:zlib';
import { MillraceError } from '../../../src/for-cli/basics.js';

const KIB = 1024;
/** The size of one part. A ConfigMap holds 1 MiB, and the runtime's first ConfigMap also holds the start script. */
const PART_BYTES = 960 * KIB;
/** The cluster's database keeps every part of the last few bundles, and it is not made for large amounts of data. */
const MAX_PARTS = 8;

export const USE_AN_IMAGE =
  "Build an image on top of Millrace's Dockerfile and deploy it with --image; see docs/kubernetes.md.";

/** Maps each file's relative path, with `/` between folders, to its contents. */
export type BundleFiles = Map<string, Uint8Array>;

export interface BundleArchive {
  readonly name: 'runtime' | 'handlers';
  /**
   * The compressed archive, cut into one part for each ConfigMap. Decompressed, it is a line of JSON with each file's
   * path and size, followed by the files' contents.
   */
  readonly parts: readonly Buffer[];
}

export async function archiveOf(name: BundleArchive['name'], files: BundleFiles): Promise<BundleArchive> {
  const paths = [...files.keys()].sort();
  const index = JSON.stringify(paths.map((path) => [path, files.get(path)!.length]));
  const plain = Buffer.concat([Buffer.from(`${index}\n`), ...paths.map((path) => files.get(path)!)]);
  // Brotli's two highest qualities take many times as long. The wide window lets it find a library that is in two
  // files.
  const params = { [constants.BROTLI_PARAM_QUALITY]: 7, [constants.BROTLI_PARAM_LGWIN]: 24 };
  const packed = await promisify(brotliCompress)(plain, { params });
  if (packed.length > MAX_PARTS * PART_BYTES) {
    const sizes = `${kibibytes(packed.length)} compressed; the limit is ${kibibytes(MAX_PARTS * PART_BYTES)}`;
    throw new MillraceError('TOO_LARGE', `The bundle of the ${name} is ${sizes}. ${USE_AN_IMAGE}`);
  }
  const parts = [];
  for (let start = 0; start < packed.length; start += PART_BYTES) {
    parts.push(packed.subarray(start, start + PART_BYTES));
  }
  return { name, parts };
}

export function kibibytes(bytes: number): string {
  return `${Math.ceil(bytes / KIB).toLocaleString('en-US')} KiB`;
}
