// Package internal groups what only the pawpaw command uses, so that the command
// itself is flags and printing.
//
// It may import any group but test.
package internal
