// Looks over untrusted protobuf before the library decodes it.
//
// The library reads a known field by its declared type whatever its tag says, and lets a value run past the message
// that holds it. Such bytes would escape a count, and could mean one thing here and another to the enclave.
import { type DescField, type DescMessage, fromBinary, type MessageShape, ScalarType } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import type { Bytes } from "../base/bytes.js";
import { PlanSchema } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { RecipeSchema } from "../gen/pawpaw/recipe/v1/recipe_pb.js";

/** Bounds the fields in a response, and in the plans that one check-in answers. A field of two bytes can take a hundred in memory. */
export const maxParts = 200_000;

const wireTypes: Partial<Record<ScalarType, WireType>> = {
  [ScalarType.STRING]: WireType.LengthDelimited,
  [ScalarType.BYTES]: WireType.LengthDelimited,
  [ScalarType.DOUBLE]: WireType.Bit64,
  [ScalarType.FIXED64]: WireType.Bit64,
  [ScalarType.SFIXED64]: WireType.Bit64,
  [ScalarType.FLOAT]: WireType.Bit32,
  [ScalarType.FIXED32]: WireType.Bit32,
  [ScalarType.SFIXED32]: WireType.Bit32,
};

function wireTypeOf(field: DescField): WireType {
  if (field.message || field.fieldKind === "map") return WireType.LengthDelimited;
  return (field.scalar && wireTypes[field.scalar]) ?? WireType.Varint;
}

function need(holds: boolean): void {
  if (!holds) throw new Error("its protobuf is malformed");
}

class Counter {
  fields = 0;
  /** The numbers in packed lists. */
  packed = 0;
  #at = 0;

  constructor(
    private readonly bytes: Uint8Array,
    private readonly limit: number,
  ) {}

  /** Counts a message's fields at every depth, and stops once past the limit. */
  message(schema: DescMessage, end = this.bytes.length): this {
    while (this.#at < end && this.fields <= this.limit) {
      const tag = this.#varint(end);
      need(tag >= 8 && tag < 2 ** 32);
      // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- #skip refuses the two values that are no wire type
      const type: WireType = tag & 7;
      const field = schema.fields.find((f) => f.number === tag >>> 3);
      this.fields++;
      if (field && type === WireType.LengthDelimited) {
        this.#inside(field, this.#endOfValue(end));
      } else {
        need(!field || wireTypeOf(field) === type);
        this.#skip(type, end);
      }
    }
    return this;
  }

  #inside(field: DescField, end: number): void {
    const inner = field === PlanSchema.field.recipe ? RecipeSchema : field.fieldKind === "map" ? undefined : field.message;
    const type = wireTypeOf(field);
    if (inner) {
      this.message(inner, end);
    } else if (type !== WireType.LengthDelimited) {
      need(field.fieldKind === "list");
      for (; this.#at < end; this.packed++) this.#skip(type, end);
    }
    this.#at = end;
  }

  #skip(type: WireType, end: number): void {
    if (type === WireType.Varint) this.#varint(end);
    else if (type === WireType.LengthDelimited) this.#at = this.#endOfValue(end);
    else need((this.#at += type === WireType.Bit64 ? 8 : type === WireType.Bit32 ? 4 : Infinity) <= end);
  }

  #endOfValue(end: number): number {
    const after = this.#varint(end) + this.#at;
    need(after <= end);
    return after;
  }

  /** It is exact up to 2^53, which is past any tag or length. */
  #varint(end: number): number {
    for (let n = 0, scale = 1; ; scale *= 128) {
      const b = this.bytes[this.#at++] ?? 0;
      need(this.#at <= end && (scale < 2 ** 63 || b <= 1));
      n += (b & 0x7f) * scale;
      if (b < 0x80) return n;
    }
  }
}

/** Counts the fields of an encoded plan and its recipe, and stops once past limit. Malformed bytes count as Infinity. */
export function planParts(plan: Bytes, limit: number): number {
  try {
    return new Counter(plan, limit).message(PlanSchema).fields;
  } catch {
    return Infinity;
  }
}

/** Decodes a message from the server, unless it is malformed or has more than maxParts. It drops unknown fields. */
export function decode<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array): MessageShape<Schema> {
  const { fields, packed } = new Counter(bytes, maxParts).message(schema);
  if (fields + packed > maxParts) throw new Error("it has too many parts");
  return fromBinary(schema, bytes, { readUnknownFields: false });
}
