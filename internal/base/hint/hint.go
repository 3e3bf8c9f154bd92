// Package hint gives errors their second line, which says what to do.
package hint

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

const marker = "\nhint: "

// With returns err followed by a line of advice, unless it already has one.
func With(err error, advice string) error {
	if err == nil || advice == "" || strings.Contains(err.Error(), marker) {
		return err
	}
	return fmt.Errorf("%w%s%s", err, marker, advice)
}

// Cut returns an error's text before its advice, and that advice.
func Cut(text string) (message, advice string) {
	message, advice, _ = strings.Cut(text, marker)
	return message, advice
}

// At returns an error that names a place in a file. Line 0 stands for the whole file.
func At(file string, line int, message, advice string) error {
	if line > 0 {
		file = fmt.Sprintf("%s:%d", file, line)
	}
	return With(fmt.Errorf("%s: %s", file, message), advice)
}

// Nearest returns advice that names the known word closest to an unknown one, and lists the others.
func Nearest(word string, known []string) string {
	if len(known) == 0 {
		return ""
	}
	const longestWord, longestList = 64, 12
	word = strings.ToLower(word[:min(len(word), longestWord)])
	best, least := "", 0
	for i, k := range known {
		if d := levenshtein.ComputeDistance(word, strings.ToLower(k)); i == 0 || d < least {
			best, least = k, d
		}
	}
	advice := fmt.Sprintf("did you mean %q?", best)
	if len(known) > 1 && len(known) <= longestList {
		advice += " The choices are " + strings.Join(known, ", ")
	}
	return advice
}
