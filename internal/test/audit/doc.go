// Package audit holds the tests that follow a query from a device's rows to a
// result: through the encoder, the enclave's bound check and noise, and the
// decoder. They compare exact answers, measure accuracy, and audit privacy.
//
// Each statistical check derives its tolerance from its number of trials. All
// together fail by chance less than once in a million runs. To print the measurements:
//
//	go test ./internal/test/audit -v -full
package audit
