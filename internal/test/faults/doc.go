// Package faults holds the tests that kill, pause and cut off real processes
// under a fleet. Every device reports a key of its own, so in the result a
// missing key is a lost report and a 2 is a double count.
//
// The flags -devices, -faults, -wave, -seed and -lease set the size of a run. The tests need Linux,
// and those of a cluster need PAWPAW_SLOW=1.
package faults
