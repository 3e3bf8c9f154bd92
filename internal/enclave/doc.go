// Package enclave is the trusted code: it opens reports, drops duplicates,
// enforces bounds, sums, adds noise and thresholds. It knows plans, and nothing
// of SQL or metrics.
//
// Every caller is assumed hostile. Nothing that leaves the enclave, other than
// an opened release, may depend on what a report holds.
//
// It may import only what is on a list in internal/test/zones: parts of protocol
// and base, and a few libraries.
package enclave
