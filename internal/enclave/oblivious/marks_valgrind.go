//go:build valgrind

package oblivious

/*
#include <valgrind/memcheck.h>
static void hide(void *p, size_t n) { VALGRIND_MAKE_MEM_UNDEFINED(p, n); }
static void show(void *p, size_t n) { VALGRIND_MAKE_MEM_DEFINED(p, n); }
*/
import "C"

import "unsafe"

// Secret tells memcheck that the bytes have no defined value.
func Secret(b []byte) { C.hide(unsafe.Pointer(unsafe.SliceData(b)), C.size_t(len(b))) }

// Reveal undoes Secret. It is for the host's part in a test, which gets ciphertext that memcheck takes for a secret.
func Reveal(b []byte) { C.show(unsafe.Pointer(unsafe.SliceData(b)), C.size_t(len(b))) }

// Public returns x as a defined value.
func Public(x uint64) uint64 {
	C.show(unsafe.Pointer(&x), 8)
	return x
}
