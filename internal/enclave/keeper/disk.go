//go:build !ego

package keeper

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const diskVersion = 1

// Disk is Storage with one sealed file per run: a version byte, then the record
// under AES-256-GCM. It is for the simulated platform only, because a host can
// roll files back.
type Disk struct {
	dir  string
	aead cipher.AEAD
}

// OpenDisk returns storage in dir, sealed under a 32-byte key.
func OpenDisk(dir string, key []byte) (*Disk, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return nil, err
	}
	return &Disk{dir: dir, aead: aead}, os.MkdirAll(dir, 0o700)
}

func (d *Disk) path(run plan.RunID) string { return filepath.Join(d.dir, run.String()+".sealed") }

// Load implements Storage.
func (d *Disk) Load(run plan.RunID) (*enclavev1.Record, error) {
	sealed, err := os.ReadFile(d.path(run))
	if errors.Is(err, os.ErrNotExist) {
		return nil, ErrUnknown
	} else if err != nil {
		return nil, err
	}
	if len(sealed) == 0 || sealed[0] != diskVersion {
		return nil, fmt.Errorf("%s is damaged, or was written by a newer version", d.path(run))
	}
	text, err := d.aead.Open(nil, nil, sealed[1:], run[:])
	if err != nil {
		return nil, fmt.Errorf("%s is damaged, or was sealed under another platform key", d.path(run))
	}
	var r enclavev1.Record
	return &r, proto.Unmarshal(text, &r)
}

// Save implements Storage.
func (d *Disk) Save(run plan.RunID, r *enclavev1.Record) error {
	text, err := proto.Marshal(r)
	if err != nil {
		return err
	}
	return atomicfile.Write(d.path(run), d.aead.Seal([]byte{diskVersion}, nil, text, run[:]))
}

// Delete implements Storage.
func (d *Disk) Delete(run plan.RunID) error { return os.Remove(d.path(run)) }
