// Package test groups the tests of the whole system, and the kit that all tests use.
//
// It may import anything. Nothing but a test may import it.
package test
