package main

import "runtime"

// withHeapFloor runs f with the garbage collector set to count the heap as
// larger than it is. A server's live heap is a few megabytes, so it would otherwise
// collect many times a second. The ballast is never touched, and takes no memory itself.
func withHeapFloor(f func() error) error {
	ballast := make([]byte, 64<<20)
	defer runtime.KeepAlive(ballast)
	return f()
}
