// Package parity tests that a simulation gives the result that real devices do.
package parity
