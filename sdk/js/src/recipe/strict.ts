import { type DescField, type DescMessage, fromBinary, type MessageShape, ScalarType } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { messageOf } from "../base/errors.js";

/** Reads a message, and refuses one with an unknown field at any depth: it may be a restriction, which must not be ignored. */
export function readStrictly<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array, what: string): MessageShape<Schema> {
  try {
    checkFields(schema, bytes);
    return fromBinary(schema, bytes);
  } catch (error) {
    throw new Error(`reading ${what}: ${messageOf(error)}`, { cause: error });
  }
}

/** The library heeds neither wire types nor the end of a nested message, so it could read what the enclave reads otherwise. */
function checkFields(schema: DescMessage, bytes: Uint8Array): void {
  const reader = new BinaryReader(bytes);
  const varint = (): bigint => {
    const start = reader.pos;
    const n = BigInt(reader.uint64());
    if (reader.pos - start === 10 && (bytes[start + 9] ?? 0) > 1) throw new Error("it has a number of over 64 bits");
    return n;
  };
  while (reader.pos < reader.len) {
    const [number, type] = reader.tag();
    const field = schema.fields.find((f) => f.number === number);
    const packed = field?.fieldKind === "list" && field.scalar === ScalarType.DOUBLE && type === WireType.LengthDelimited;
    if (!field || (type !== wireType(field) && !packed)) throw new Error("it has a field that this build does not know");
    if (type === WireType.Varint) {
      varint();
      continue;
    }
    const length = type === WireType.Bit64 ? 8 : Number(varint());
    if (length > reader.len - reader.pos || (packed && length % 8 !== 0)) throw new Error("it is cut short");
    if (field.message && length > 0) checkFields(field.message, bytes.subarray(reader.pos, reader.pos + length));
    reader.pos += length;
  }
}

/** Plans and recipes have no field of 32 fixed bits, and no list of numbers but of doubles. */
function wireType(field: DescField): WireType {
  if (field.message || field.scalar === ScalarType.STRING || field.scalar === ScalarType.BYTES) return WireType.LengthDelimited;
  return field.scalar === ScalarType.DOUBLE ? WireType.Bit64 : WireType.Varint;
}
