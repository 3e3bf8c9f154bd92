// Package server groups the untrusted zone, which sees only ciphertext and releases.
//
// It may import dryrun and what that may. The orchestrator reaches an enclave only
// through its protocol: serve starts one, and so does the console's dry run.
package server
