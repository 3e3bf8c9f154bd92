import type { Bytes } from "../base/bytes.js";
import type { AttestedKey } from "../gen/pawpaw/attest/v1/attest_pb.js";
import type { Server } from "../server.js";
import { checkAddress, sameHost } from "./address.js";
import { about } from "./explain.js";
import { checkPolicy, notBefore } from "./policy.js";
import { Pins } from "./proof.js";
import { Route } from "./route.js";
import { covers, type Period, periodOn, policyUnder, type Statement } from "./statement.js";
import { dateText, dayOf, timeText } from "./text.js";
import { Issuer } from "./token.js";
import { Verifier, type VerifiedKey } from "./verifier.js";

/** Keeps an app that shipped with a relay behind one, whatever a statement says. */
function routeIn({ address, relay }: Server, period?: Period): Route {
  if (period && period.relays.length > 0) return Route.relayed(period.relays, period.gatewayKey);
  return relay ? Route.relayed([relay.address], relay.gatewayKey) : Route.direct(period?.addresses ?? [address]);
}

function pinsOf({ address, relay, publisher }: Server): Pins | undefined {
  if (!publisher) return undefined;
  const pins = new Pins(publisher);
  const { mirror, minNumber = 0 } = publisher;
  if (!Number.isInteger(minNumber) || minNumber < 0) throw new Error("the publisher's minNumber is not a whole number");
  if (mirror) {
    checkAddress("the publisher's mirror", mirror);
    if (relay && sameHost(address, mirror)) {
      throw new Error("the publisher's mirror is on the server, which would see the address that the relay hides");
    }
  }
  return pins;
}

/** Where a device goes and whom it trusts: what the app shipped with, or what its publisher has said since. They never change. */
export class Terms {
  /** The statement's, or 0 if there is none. */
  readonly number: number;
  /** The one suite that the policy uses. The server has no say, so it cannot downgrade. */
  readonly suite: number;
  readonly #verifier: Verifier;

  private constructor(
    private readonly server: Server,
    private readonly now: () => number,
    /** Absent under plain pinning. With them, the device only lists until it has a statement. */
    private readonly pins: Pins | undefined,
    private readonly statement: Statement | undefined,
    /** The bytes that the statement came in. */
    readonly proved: Bytes | undefined,
  ) {
    this.#verifier = new Verifier(statement ? policyUnder(statement, server.trust) : server.trust, now);
    this.number = statement?.number ?? 0;
    this.suite = this.#verifier.suite;
  }

  /** `now` is the device's own clock, in Unix milliseconds. A server that could set it could revive old collateral. */
  static shipped(server: Server, now: () => number): Terms {
    routeIn(server);
    checkPolicy(server.trust);
    new Issuer(server.issuerKey);
    return new Terms(structuredClone(server), now, pinsOf(server), undefined, undefined);
  }

  /** Returns the terms of a logged statement, even of one that has expired or is older than these. */
  under(proved: Bytes): Terms {
    if (!this.pins) throw new Error("the app pins no publisher");
    const statement = this.pins.verify(proved);
    const terms = new Terms(this.server, this.now, this.pins, statement, new Uint8Array(proved));
    for (const period of statement.periods) about(`statement ${statement.number}`, () => routeIn(this.server, period));
    return terms;
  }

  /** Says why the device may do nothing but look for a statement. */
  lapse(): string | undefined {
    if (!this.pins) return undefined;
    if (!this.statement) return "the device has no statement from the app's publisher";
    const { expires } = this.statement;
    if (Math.max(this.now(), notBefore(this.server.trust.sgx)) < expires) return undefined;
    return `statement ${this.number} of the app's publisher expired at ${timeText(expires)}`;
  }

  /** Goes by the device's own clock. A server that could choose the day could choose the route. */
  route(): Route {
    return routeIn(this.server, this.statement && periodOn(this.statement, dayOf(this.now())));
  }

  /** Returns the key of a day's tokens, if the terms cover that day. */
  issuerKey(day: number): string | undefined {
    const covered = this.statement ? covers(this.statement, day) : !this.pins;
    return covered ? this.nearestIssuerKey(day) : undefined;
  }

  /** Returns the key of a day's tokens, or else of the nearest day's. Compare these to tell whether new terms void the tokens in stock. */
  nearestIssuerKey(day: number): string {
    return this.statement ? periodOn(this.statement, day).issuerKey : this.server.issuerKey;
  }

  /** Past its last day a statement's key may be one that no other device uses, so the server's word for the day must be within it too. */
  issuer(day: number): Issuer {
    const key = this.issuerKey(day);
    if (key !== undefined) return new Issuer(key);
    throw new Error(`statement ${this.number} of the app's publisher has no issuer key for ${dateText(day)}, which is the server's date`);
  }

  /** Returns the key to seal a run's report to, or throws the reason why there is none. */
  verify(runId: Bytes, keys: readonly AttestedKey[]): Promise<VerifiedKey> {
    return this.#verifier.verify(runId, keys);
  }
}
