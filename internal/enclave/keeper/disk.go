package keeper

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pawpaw-fa/pawpaw/internal/atomicfile"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
)

const diskVersion = 1

// Disk is Storage with one sealed file per run: a version byte, then the record
// under AES-256-GCM. It is for the simulated platform only, because a host can
// roll files back.
type Disk struct {
	dir  string
	aead cipher.AEAD
}

// diskRecord is the stored form, kept apart so that Record can change.
type diskRecord struct {
	Secret  []byte   `json:"secret"`
	Limit   uint32   `json:"limit"`
	Digests [][]byte `json:"digests"`
	Keys    [][]byte `json:"keys"`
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
func (d *Disk) Load(run plan.RunID) (Record, error) {
	sealed, err := os.ReadFile(d.path(run))
	if errors.Is(err, fs.ErrNotExist) {
		return Record{}, ErrUnknown
	} else if err != nil {
		return Record{}, err
	}
	if len(sealed) == 0 || sealed[0] != diskVersion {
		return Record{}, fmt.Errorf("%s is damaged, or was written by a newer version", d.path(run))
	}
	text, err := d.aead.Open(nil, nil, sealed[1:], run[:])
	if err != nil {
		return Record{}, fmt.Errorf("%s is damaged, or was sealed under another platform key", d.path(run))
	}
	var stored diskRecord
	if err := json.Unmarshal(text, &stored); err != nil {
		return Record{}, fmt.Errorf("%s: %w", d.path(run), err)
	}
	r := Record{Secret: stored.Secret, Limit: stored.Limit, Releases: make([]Release, len(stored.Digests))}
	for i := range r.Releases {
		copy(r.Releases[i].Digest[:], stored.Digests[i])
		copy(r.Releases[i].Key[:], stored.Keys[i])
	}
	return r, nil
}

// Save implements Storage.
func (d *Disk) Save(run plan.RunID, r Record) error {
	stored := diskRecord{Secret: r.Secret, Limit: r.Limit}
	for _, release := range r.Releases {
		stored.Digests = append(stored.Digests, release.Digest[:])
		stored.Keys = append(stored.Keys, release.Key[:])
	}
	text, err := json.Marshal(stored)
	if err != nil {
		return err
	}
	return atomicfile.Write(d.path(run), d.aead.Seal([]byte{diskVersion}, nil, text, run[:]))
}
