// Package recipe groups what a query means: values, tables, metrics and results.
// The enclave never imports it, so a new metric leaves the trusted code as it is.
//
// It may import protocol and what that may.
package recipe
