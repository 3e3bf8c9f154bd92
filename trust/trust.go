// Package trust says which enclaves a device may send its reports to.
//
// A Policy ships with the app. It must never be fetched from the server that it
// protects against. The zero Policy trusts nothing.
package trust

// Policy lists the accepted platforms, each with its accepted measurements.
type Policy struct {
	Simulated *Simulated `json:"simulated,omitempty"`
	// PostQuantum requires the ML-KEM-768 and X25519 hybrid, so that a recorded
	// report stays secret from a future quantum computer. It adds 1,088 bytes to a report.
	PostQuantum bool `json:"postQuantum,omitempty"`
}

// Simulated accepts quotes that a key on the server's disk has signed. That
// exercises the protocol and protects nothing from whoever runs the server.
type Simulated struct {
	// Key is the Ed25519 public key, in hexadecimal.
	Key string `json:"key"`
	// Measurements are the accepted enclave programs, in hexadecimal.
	Measurements []string `json:"measurements"`
}
