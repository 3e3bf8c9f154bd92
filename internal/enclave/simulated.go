//go:build !ego

package enclave

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
)

// PlatformKeyFile is the simulated platform's key in an enclave's directory.
const PlatformKeyFile = "platform.key"

// OpenSimulated returns an enclave on the simulated platform, with its key and
// its one keeper in dir. The caller closes the lock when it is done.
func OpenSimulated(dir string) (e *Enclave, lock io.Closer, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, nil, err
	}
	// Two keepers over the same files could each record a different release.
	file := flock.New(filepath.Join(dir, "lock"))
	if locked, err := file.TryLock(); err != nil {
		return nil, nil, err
	} else if !locked {
		return nil, nil, fmt.Errorf("another enclave is using %s", dir)
	}
	platform, err := simulated.Open(filepath.Join(dir, PlatformKeyFile))
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	disk, err := keeper.OpenDisk(filepath.Join(dir, "keeper"), platform.SealingKey())
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	return New(platform, keeper.NewLocal(disk)), file, nil
}

// NewEphemeral returns an enclave on the simulated platform that writes nothing, for dry runs. It is not oblivious.
func NewEphemeral() (*Enclave, error) {
	platform, err := simulated.New()
	if err != nil {
		return nil, err
	}
	e := New(platform, keeper.NewLocal(keeper.Memory{}))
	e.exposed = true
	return e, nil
}
