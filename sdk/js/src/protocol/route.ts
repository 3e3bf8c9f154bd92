import { checkAddress } from "./address.js";
import { GatewayKey } from "./ohttp.js";

/** Where calls go. */
export class Route {
  private constructor(
    /** Each call tries these in order. */
    readonly places: readonly string[],
    /** If set, the places are relays, and calls are sealed to this. */
    readonly gateway?: GatewayKey,
  ) {}

  static direct(addresses: readonly string[]): Route {
    for (const address of addresses) checkAddress("the server's address", address);
    return new Route([...addresses]);
  }

  static relayed(relays: readonly string[], gatewayKey: string): Route {
    for (const address of relays) checkAddress("the relay's address", address);
    return new Route([...relays], new GatewayKey(gatewayKey));
  }

  /** Names the places. */
  toString(): string {
    return (this.gateway ? "the relay " : "") + this.places.join(" or ");
  }

  /** Compares the gateway's key too, which toString leaves out. */
  equals(other: Route): boolean {
    return this.toString() === other.toString() && this.gateway?.config === other.gateway?.config;
  }
}
