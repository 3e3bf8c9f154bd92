// Package client groups the work of a device, which real and virtual ones share.
// It is linked into apps, so it never panics, exits, registers flags or prints.
//
// It may import recipe and what that may, but not the enclave.
package client
