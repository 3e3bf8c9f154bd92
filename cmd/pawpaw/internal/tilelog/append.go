package tilelog

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path"
	"path/filepath"
	"runtime"

	"github.com/transparency-dev/formats/log"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
)

// Append adds an entry to a log in a directory, which the caller has locked, and returns the new checkpoint.
// That is written last, so a crash leaves the old log or the new. It is durable before anyone can see its signature.
func (l *Log) Append(ctx context.Context, entry []byte, key note.Signer) (checkpoint []byte, err error) {
	if len(entry) > math.MaxUint16 {
		return nil, fmt.Errorf("an entry has at most %d bytes", math.MaxUint16)
	}
	n, old := l.Tree.N, l.hashes(ctx)
	entries, err := l.bundle(ctx, n/width)
	if err != nil {
		return nil, err
	}
	added, err := tlog.StoredHashes(n, entry, old)
	if err != nil {
		return nil, err
	}
	grown := extended(old, tlog.StoredHashIndex(0, n), added)
	for _, t := range tlog.NewTiles(height, n, n+1) {
		content, err := tlog.ReadTileData(t, grown)
		if err == nil {
			err = Write(l.place, pathOf(t), content)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := Write(l.place, pathOf(tlog.Tile{H: height, L: bundleLevel, N: n / width, W: len(entries) + 1}), encodeBundle(append(entries, entry))); err != nil {
		return nil, err
	}
	root, err := tlog.TreeHash(n+1, grown)
	if err != nil {
		return nil, err
	}
	text := log.Checkpoint{Origin: key.Name(), Size: uint64(n + 1), Hash: root[:]}.Marshal()
	if checkpoint, err = note.Sign(&note.Note{Text: string(text)}, key); err != nil {
		return nil, err
	}
	if err := Write(l.place, CheckpointFile, checkpoint); err != nil {
		return nil, err
	}
	l.Tree = tlog.Tree{N: n + 1, Hash: root}
	return checkpoint, nil
}

// extended has the added hashes from the index first on.
func extended(old tlog.HashReaderFunc, first int64, added []tlog.Hash) tlog.HashReaderFunc {
	return func(indexes []int64) ([]tlog.Hash, error) {
		var earlier []int64
		for _, index := range indexes {
			if index < first {
				earlier = append(earlier, index)
			}
		}
		stored, err := old(earlier)
		if err != nil {
			return nil, err
		}
		hashes := make([]tlog.Hash, len(indexes))
		for i, index := range indexes {
			if index < first {
				hashes[i], stored = stored[0], stored[1:]
			} else {
				hashes[i] = added[index-first]
			}
		}
		return hashes, nil
	}
}

// Write stores a file of a log durably, where a web server can read it.
func Write(dir, name string, content []byte) error {
	file := Join(dir, name)
	if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
		return err
	}
	if err := atomicfile.Write(file, content); err != nil {
		return err
	}
	// A new directory is durable only once its parent is. Windows cannot sync one.
	for name = path.Dir(name); name != "." && runtime.GOOS != "windows"; name = path.Dir(name) {
		parent, err := os.Open(Join(dir, path.Dir(name)))
		if err != nil {
			return err
		}
		if err := errors.Join(parent.Sync(), parent.Close()); err != nil {
			return err
		}
	}
	return os.Chmod(file, 0o644)
}
