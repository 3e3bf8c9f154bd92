// Package present groups the ways to show a result: text, files and pictures.
//
// It may import the public packages and what they may, but not the enclave.
package present
