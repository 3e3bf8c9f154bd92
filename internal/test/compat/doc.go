// Package compat holds today's code to every release: what was written against a
// release keeps working, and what a release stored opens whole.
//
// Its tests build each release from the repository's history, and so run only with
// the flag -releases. They drive commands and public packages, because the internal
// ones differ from one release to the next.
package compat
