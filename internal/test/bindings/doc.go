// Package bindings runs the SDK as near to a phone as a Linux machine comes: its Java on
// a desktop JVM, and its ARM builds under emulation. The script .ci/bindings runs its tests.
package bindings
