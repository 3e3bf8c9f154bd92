import type { Bytes } from "../base/bytes.js";
import { type Block, declared, keyBytes, mostCells, payloadSize, type Shape } from "./shape.js";
import { type Key, keyIndex } from "./values.js";

/** A value other than zero in one slot of a block. */
export type Slot = readonly [slot: number, value: number];

/** Returns the slots of a block that has only one. */
export const single = (value: number): Slot[] => (value === 0 ? [] : [[0, value]]);

/** What a device adds to one key. The slots of each block are asked for once, in order, so that few are held at a time. */
export interface Entry {
  readonly key: Key;
  slots(block: number): readonly Slot[];
}

/** It has no detail, because the detail would be the report's content. */
function ensure(holds: boolean): void {
  if (!holds) throw new Error("the report does not keep to the plan's bounds");
}

function checkSlots(block: Block, slots: readonly Slot[]): void {
  let [previous, norm] = [-1, 0];
  for (const [slot, value] of slots) {
    ensure(slot > previous && slot < block.slots && Number.isInteger(value) && value !== 0);
    ensure(value <= block.slotBound && value >= (block.presence ? 0 : -block.slotBound));
    previous = slot;
    norm += Math.abs(value);
  }
  ensure(slots.length <= mostCells(block) && norm <= block.norm);
}

/** Returns the payload of some entries, in any order. The deadline is by performance.now(). */
export function writePayload(shape: Shape, entries: Entry[], deadline: number): Bytes {
  const payload = new Uint8Array(payloadSize(shape));
  let at = 0;
  const varint = (n: number): void => {
    // Bitwise operators would cut n to 32 bits.
    for (; n > 127; n = Math.floor(n / 128)) payload[at++] = 128 + (n % 128);
    payload[at++] = n;
  };
  const checkTime = (): void => {
    if (performance.now() > deadline) throw new Error("the SQL ran out of time");
  };
  ensure(entries.length <= shape.maxKeys);
  varint(entries.length);
  entries.sort((a, b) => (a.key < b.key ? -1 : 1));
  entries.forEach((entry, i) => {
    const { key } = entry;
    ensure(key !== entries[i - 1]?.key && key.length <= keyBytes(shape) && (!declared(shape) || keyIndex(key) < shape.domainSize));
    varint(key.length);
    for (let j = 0; j < key.length; j++) payload[at++] = key.charCodeAt(j);
    shape.blocks.forEach((block, j) => {
      checkTime();
      const slots = entry.slots(j);
      checkSlots(block, slots);
      varint(slots.length);
      for (const [slot, value] of slots) {
        varint(slot);
        varint(value < 0 ? -2 * value - 1 : 2 * value);
      }
    });
  });
  checkTime();
  return payload;
}
