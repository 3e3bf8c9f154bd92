// Package dryrun groups what makes virtual devices out of users' data files, and
// has them answer a query.
//
// It may import present and what that may. Only simulate imports the enclave.
package dryrun
