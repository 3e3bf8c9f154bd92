// Package protocol groups what devices, servers and the enclave agree on: plans,
// privacy calibration, sealed reports, quotes, tokens and the way to make calls.
// Much of it is compiled into the enclave, so a change here is a change to trusted code.
//
// It may import base, proto and trust.
package protocol
