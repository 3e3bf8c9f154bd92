/** The content of the device.json that `pawpaw serve` writes. Ship it with the app: a server that could change it could choose what is trusted. */
export interface Server {
  readonly version: number;
  /** An https URL, or an http one on loopback. */
  readonly address: string;
  /** Shared by all devices, and used only to get tokens. */
  readonly credential?: string;
  /** Pins the key that tokens are made with. */
  readonly issuerKey: string;
  readonly trust: Trust;
  /** If set, it carries every call, so that the server never sees the device's address. */
  readonly relay?: { readonly address: string; readonly gatewayKey: string };
  /** If set, its signed statements say which addresses, keys and measurements to use. */
  readonly publisher?: Publisher;
}

/** The enclaves that a device may send its reports to. */
export interface Trust {
  readonly sgx?: SgxTrust;
  readonly simulated?: { readonly key: string; readonly measurements: readonly string[] };
  readonly postQuantum?: boolean;
}

export interface SgxTrust {
  readonly measurements: readonly string[];
  readonly tcbStatuses?: readonly string[];
  readonly advisories?: readonly string[];
  readonly minEvaluation?: number;
  /** In the form of RFC 3339. */
  readonly notBefore?: string;
  readonly testRoot?: string;
}

export interface Publisher {
  readonly key: string;
  readonly log: string;
  readonly witnesses: readonly string[];
  readonly quorum: number;
  readonly mirror?: string;
  readonly minNumber?: number;
}
