package evidence

import (
	"bytes"
	"crypto/sha256"
	"debug/elf"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
)

const maxProgramBytes = 256 << 20

// Measured is what a program or a quote states. An unsigned program has only a hash.
type Measured struct {
	SHA256      string `json:"sha256"`
	Measurement string `json:"measurement,omitempty"`
	Signer      string `json:"signer,omitempty"`
	From        string `json:"readFrom,omitempty"`
	Debug       bool   `json:"debug"`
}

// Measure reads a signed program or a quote.
func Measure(path string) (Measured, error) {
	content, err := userfile.Read(path, maxProgramBytes)
	if err != nil {
		return Measured{}, err
	} else if len(content) > maxProgramBytes {
		return Measured{}, fmt.Errorf("%s is too large to be an enclave", path)
	}
	m := Measured{SHA256: fmt.Sprintf("%x", sha256.Sum256(content))}
	var s signed
	if bytes.HasPrefix(content, []byte(elf.ELFMAG)) {
		if s, err = readSigstruct(content); errors.Is(err, errUnsigned) {
			return m, nil
		} else if err != nil {
			return m, fmt.Errorf("%s: %w", path, err)
		}
		m.From = "the program's SIGSTRUCT, on the word of whoever signed it"
	} else {
		q, err := sgx.Parse(sgx.Unwrap(content))
		if err != nil {
			return m, fmt.Errorf("%s is neither a Linux program nor a quote: %w", path, err)
		}
		s = signed{Measurement: q.Measurement(), Signer: q.Signer(), Debug: q.Debug()}
		m.From = "a quote, not verified; it does not show what source the enclave has"
	}
	m.Measurement, m.Signer, m.Debug = hex.EncodeToString(s.Measurement), hex.EncodeToString(s.Signer), s.Debug
	return m, nil
}

// Unfit returns why no device would trust the enclave, or nil.
func (m Measured) Unfit() error {
	switch {
	case m.Measurement == "":
		return errUnsigned
	case m.Debug:
		return sgx.ErrDebug
	}
	return nil
}
