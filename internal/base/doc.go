// Package base groups small helpers that know nothing of Pawpaw.
//
// They may import each other, and nothing else of the project.
package base
