// Package appconfig is the JSON form of a device's settings. The command line,
// the mobile bindings and the C library all read it.
//
// It may import device and what that may.
package appconfig
