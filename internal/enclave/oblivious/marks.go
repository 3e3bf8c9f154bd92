//go:build !valgrind

package oblivious

// Secret marks where a secret enters. It does nothing, except under .ci/oblivious, where memcheck
// then reports each branch and address that depends on these bytes.
func Secret([]byte) {}

// Public marks a value that is made from secrets, and that the host may learn. Each call says why.
func Public(x uint64) uint64 { return x }
