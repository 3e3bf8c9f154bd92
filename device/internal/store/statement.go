package store

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
)

// Endorsed is what the ledger remembers of the publisher's statements, in case their file is lost or swapped for an older one.
type Endorsed struct {
	// Number is that of the newest statement taken under the key Publisher.
	Publisher string `json:"publisher"`
	Number    uint64 `json:"number"`
	// Looked is when the day's look at the mirror was last taken.
	Looked time.Time `json:"looked"`
}

// Statement returns the newest statement with its proof, or nil. It is public and signed,
// so it is a plain file, which outlives any damage to the databases.
func (s *Store) Statement() ([]byte, error) {
	proved, err := os.ReadFile(s.path(statementFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return proved, err
}

// SetStatement replaces it.
func (s *Store) SetStatement(proved []byte) error {
	return classify(atomicfile.Write(s.path(statementFile), proved))
}
