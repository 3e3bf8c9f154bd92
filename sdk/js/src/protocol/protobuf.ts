// Looks over untrusted protobuf before the library decodes it.
//
// The library reads a known field by its declared type whatever its tag says, and lets a value run past the message
// that holds it. Such bytes would escape a count, and could mean one thing here and another to the enclave.
import { type DescField, type DescMessage, fromBinary, type MessageShape, ScalarType } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import { PlanSchema } from "../gen/pawpaw/plan/v1/plan_pb.js";
import { RecipeSchema } from "../gen/pawpaw/recipe/v1/recipe_pb.js";
import { about } from "./explain.js";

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

/** The protocol has no map and no group. */
function wireTypeOf(field: DescField): WireType {
  if (field.message) return WireType.LengthDelimited;
  return (field.scalar && wireTypes[field.scalar]) ?? WireType.Varint;
}

const unknownField = "it has a field that this build does not know";

function need(holds: boolean, otherwise = "it is cut short"): void {
  if (!holds) throw new Error(otherwise);
}

class Counter {
  fields = 0;
  /** The numbers in packed lists. */
  packed = 0;
  #at = 0;

  constructor(
    private readonly bytes: Uint8Array,
    private readonly limit: number,
    /** Refuses unknown fields, and leaves a plan's recipe to be read by itself. */
    private readonly strict = false,
  ) {}

  /** Counts a message's fields at every depth, and stops once past the limit. */
  message(schema: DescMessage, end = this.bytes.length): this {
    while (this.#at < end && this.fields <= this.limit) {
      const tag = this.#varint(end);
      need(tag >= 8 && tag < 2 ** 32, unknownField);
      // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- #skip refuses the two values that are no wire type
      const type: WireType = tag & 7;
      const field = schema.fields.find((f) => f.number === tag >>> 3);
      need(field !== undefined || !this.strict, unknownField);
      this.fields++;
      if (field && type === WireType.LengthDelimited) {
        this.#inside(field, this.#endOfValue(end));
      } else {
        need(!field || wireTypeOf(field) === type, unknownField);
        this.#skip(type, end);
      }
    }
    return this;
  }

  #inside(field: DescField, end: number): void {
    const inner = field === PlanSchema.field.recipe && !this.strict ? RecipeSchema : field.message;
    const type = wireTypeOf(field);
    if (inner) {
      this.message(inner, end);
    } else if (type !== WireType.LengthDelimited) {
      need(field.fieldKind === "list", unknownField);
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
      need(this.#at <= end);
      need(scale < 2 ** 63 || b <= 1, "it has a number of over 64 bits");
      n += (b & 0x7f) * scale;
      if (b < 0x80) return n;
    }
  }
}

/** Counts the fields of an encoded plan and its recipe, and stops once past limit. Malformed bytes count as Infinity. */
export function planParts(plan: Uint8Array, limit: number): number {
  try {
    return new Counter(plan, limit).message(PlanSchema).fields;
  } catch {
    return Infinity;
  }
}

/**
 * Decodes a message from the server, unless it is malformed or has too many parts. It drops unknown fields.
 * Messages that are given one allowance share it.
 */
export function decode<S extends DescMessage>(schema: S, bytes: Uint8Array, allowance = { parts: maxParts }): MessageShape<S> {
  const { fields, packed } = new Counter(bytes, allowance.parts).message(schema);
  need((allowance.parts -= fields + packed) >= 0, "it has too many parts");
  return fromBinary(schema, bytes, { readUnknownFields: false });
}

/** Reads a message, and refuses one with an unknown field at any depth: it may be a restriction, which must not be ignored. */
export function readStrictly<S extends DescMessage>(schema: S, bytes: Uint8Array, what: string): MessageShape<S> {
  return about(`reading ${what}`, () => {
    new Counter(bytes, Infinity, true).message(schema);
    return fromBinary(schema, bytes);
  });
}
