import { quoted } from "./text.js";

// No user name, space, control character or backslash: parsers of URLs differ on what those mean.
const form = /^https?:\/\/(\[[0-9a-f:.]+\]|[\w.\u00a1-\uffff-]+)(?::\d*)?(?:[/?#][^\p{Cc} \\]*)?$/iu;

const isLoopback = (host: string): boolean => /^(localhost|127(\.\d+){3}|\[::1\]|\[::ffff:7f[0-9a-f]{2}:[0-9a-f]+\])$/.test(host);

function parse(address: string): URL | undefined {
  try {
    return new URL(address);
  } catch {
    return undefined;
  }
}

/** Accepts an https URL, or an http one on loopback. `what` names it in the error. */
export function checkAddress(what: string, address: string): void {
  const url = parse(address);
  const written = form.exec(address)?.[1];
  if (url === undefined || written === undefined || /%(?![0-9a-f]{2})/i.test(address.replace(/^([^?#]*)\?[^#]*/, "$1"))) {
    throw new Error(`${what} ${quoted(address)} is not a plain http or https URL`);
  }
  const host = written.startsWith("[") ? url.hostname : written;
  // The platform reads 0x7f.1 as 127.0.0.1. Whoever reads an address must see the host that a device calls.
  if (/^[!-~]+$/.test(host) && host.toLowerCase() !== url.hostname) {
    throw new Error(`${what} ${quoted(address)} must spell its host as ${url.hostname}`);
  }
  if (url.protocol === "http:" && !isLoopback(host)) {
    throw new Error(`${what} ${quoted(address)} needs https, because it is not on this machine`);
  }
}

/** Reports whether two addresses name one host, at any port. On loopback, each port stands for a host. */
export function sameHost(a: string, b: string): boolean {
  const [first, second] = [parse(a), parse(b)].map((url) => url && (isLoopback(url.hostname) ? url.host : url.hostname.replace(/\.$/, "")));
  return first !== undefined && first === second;
}

/** Returns the URL of a path under an address. */
export function pathUnder(address: string, path: string): string {
  const url = new URL(address);
  url.pathname = (url.pathname + path).replace(/\/+/g, "/");
  return url.href;
}
