package evidence

import (
	"bytes"
	"crypto/sha256"
	"debug/elf"
	"errors"
	"fmt"
	"io"
)

// The layout of SIGSTRUCT, from Intel's manual.
const (
	size                    = 1808
	header, header2         = "\x06\x00\x00\x00\xe1\x00\x00\x00\x00\x00\x01\x00", "\x01\x01\x00\x00\x60\x00\x00\x00\x60\x00\x00\x00\x01\x00\x00\x00"
	header2At               = 24
	modulusAt, modulusSize  = 128, 384
	attributesAt, measureAt = 928, 960
)

// errUnsigned says that a program has no SIGSTRUCT.
var errUnsigned = errors.New("it has not been through `ego sign`, so it has no measurement")

// signed is an enclave's identity.
type signed struct {
	Measurement, Signer []byte
	Debug               bool
}

// readSigstruct finds what `ego sign` has recorded in an ELF program's .oeinfo section.
// It does not measure the program. The record is the signer's claim, which the
// processor checks when it starts the enclave, so an auditor signs their own build.
func readSigstruct(program []byte) (signed, error) {
	file, err := elf.NewFile(bytes.NewReader(program))
	if err != nil {
		return signed{}, fmt.Errorf("it is not an ELF program: %w", err)
	}
	section := file.Section(".oeinfo")
	if section == nil {
		return signed{}, errUnsigned
	}
	info, err := io.ReadAll(io.LimitReader(section.Open(), 1<<16))
	if err != nil {
		return signed{}, err
	}
	at := bytes.Index(info, []byte(header))
	if at < 0 || len(info)-at < size || !bytes.HasPrefix(info[at+header2At:], []byte(header2)) {
		return signed{}, errUnsigned
	}
	s := info[at:]
	signer := sha256.Sum256(s[modulusAt:][:modulusSize])
	return signed{Measurement: s[measureAt:][:sha256.Size], Signer: signer[:], Debug: s[attributesAt]&2 != 0}, nil
}
