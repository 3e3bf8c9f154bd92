// Package tilelog reads and extends a transparency log of static files (C2SP tlog-tiles), and
// asks witnesses to cosign it (C2SP tlog-witness). It knows nothing of what the entries say.
package tilelog

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"

	"golang.org/x/mod/sumdb/tlog"
)

const (
	// CheckpointFile has the log's size and root hash, signed. It is the only file that changes.
	CheckpointFile = "checkpoint"
	// MaxCheckpointBytes has room for the cosignatures of many witnesses.
	MaxCheckpointBytes = 64 << 10

	height = 8
	width  = 1 << height
	// bundleLevel is what package tlog calls the level of entries.
	bundleLevel    = -1
	maxBundleBytes = width * (2 + math.MaxUint16)
	maxKeptTiles   = 64
)

// A Log is the files under one checkpoint. All that it returns has been checked against that. It is for one goroutine.
type Log struct {
	Tree  tlog.Tree
	place string
	kept  map[tlog.Tile][]byte
}

// Open takes a directory or a URL, and the tree of a checkpoint that the caller has verified.
func Open(place string, tree tlog.Tree) *Log {
	return &Log{Tree: tree, place: place, kept: map[tlog.Tile][]byte{}}
}

// pathOf differs from the path in Go's checksum database, which has the height in it.
func pathOf(t tlog.Tile) string {
	return "tile/" + strings.Replace(strings.TrimPrefix(t.Path(), "tile/8/"), "data/", "entries/", 1)
}

// fetch falls back on the full tile, because a log may delete a partial one once it has that.
func (l *Log) fetch(ctx context.Context, t tlog.Tile, limit int64) ([]byte, error) {
	content, err := Fetch(ctx, Join(l.place, pathOf(t)), limit)
	if errors.Is(err, fs.ErrNotExist) && t.W < width {
		t.W = width
		if full, err := Fetch(ctx, Join(l.place, pathOf(t)), limit); err == nil {
			return full, nil
		}
	}
	return content, err
}

// tiles is a tlog.TileReader, which has no place for a context but itself.
type tiles struct {
	ctx context.Context
	*Log
}

func (tiles) Height() int { return height }

func (r tiles) ReadTiles(wanted []tlog.Tile) ([][]byte, error) {
	data := make([][]byte, len(wanted))
	for i, t := range wanted {
		if data[i] = r.kept[t]; data[i] == nil {
			content, err := r.fetch(r.ctx, t, width*tlog.HashSize)
			if err != nil {
				return nil, err
			}
			if data[i] = content; len(content) == width*tlog.HashSize {
				data[i] = content[:t.W*tlog.HashSize]
			}
		}
	}
	return data, nil
}

func (r tiles) SaveTiles(checked []tlog.Tile, data [][]byte) {
	if len(r.kept) > maxKeptTiles {
		clear(r.kept)
	}
	for i, t := range checked {
		r.kept[t] = data[i]
	}
}

func (l *Log) hashes(ctx context.Context) tlog.HashReaderFunc {
	return func(indexes []int64) ([]tlog.Hash, error) {
		if len(indexes) == 0 {
			return nil, nil
		}
		hashes, err := tlog.TileHashReader(l.Tree, tiles{ctx, l}).ReadHashes(indexes)
		if err != nil {
			return nil, fmt.Errorf("the tiles of %s do not bear out its checkpoint: %w", l.place, err)
		}
		return hashes, nil
	}
}

// leaves returns the hashes of the entries in the nth bundle.
func (l *Log) leaves(ctx context.Context, n int64) ([]tlog.Hash, error) {
	var indexes []int64
	for i := n * width; i < min(l.Tree.N, (n+1)*width); i++ {
		indexes = append(indexes, tlog.StoredHashIndex(0, i))
	}
	return l.hashes(ctx)(indexes)
}

func (l *Log) bundle(ctx context.Context, n int64) ([][]byte, error) {
	leaves, err := l.leaves(ctx, n)
	if err != nil || len(leaves) == 0 {
		return nil, err
	}
	t := tlog.Tile{H: height, L: bundleLevel, N: n, W: len(leaves)}
	content, err := l.fetch(ctx, t, maxBundleBytes)
	if err != nil {
		return nil, err
	}
	entries, ok := parseBundle(content)
	if len(entries) == width {
		entries = entries[:t.W]
	}
	if !ok || !slices.EqualFunc(entries, leaves, func(entry []byte, leaf tlog.Hash) bool { return tlog.RecordHash(entry) == leaf }) {
		return nil, fmt.Errorf("%s does not hold the entries that the checkpoint stands for", Join(l.place, pathOf(t)))
	}
	return entries, nil
}

func parseBundle(content []byte) (entries [][]byte, ok bool) {
	for len(content) >= 2 && len(entries) < width {
		end := 2 + int(binary.BigEndian.Uint16(content))
		if end > len(content) {
			return nil, false
		}
		entries, content = append(entries, content[2:end]), content[end:]
	}
	return entries, len(content) == 0
}

func encodeBundle(entries [][]byte) (content []byte) {
	for _, entry := range entries {
		content = append(binary.BigEndian.AppendUint16(content, uint16(len(entry))), entry...)
	}
	return content
}

// Each visits every entry in order, and holds one bundle at a time.
func (l *Log) Each(ctx context.Context, visit func(index int64, entry []byte) error) error {
	for n := int64(0); n*width < l.Tree.N; n++ {
		entries, err := l.bundle(ctx, n)
		for i := 0; i < len(entries) && err == nil; i++ {
			err = visit(n*width+int64(i), entries[i])
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Find returns an entry's index, or -1. It starts at the end, since the log may be large and the entry is likely new.
func (l *Log) Find(ctx context.Context, entry []byte) (int64, error) {
	for n := l.Tree.N / width; n >= 0; n-- {
		leaves, err := l.leaves(ctx, n)
		if err != nil {
			return -1, err
		} else if i := slices.Index(leaves, tlog.RecordHash(entry)); i >= 0 {
			return n*width + int64(i), nil
		}
	}
	return -1, nil
}

// ProveEntry returns the proof that an entry is in the tree.
func (l *Log) ProveEntry(ctx context.Context, index int64) (tlog.RecordProof, error) {
	return tlog.ProveRecord(l.Tree.N, index, l.hashes(ctx))
}

// Prefix returns the root hash of the first n entries, and the proof that the tree extends them.
func (l *Log) Prefix(ctx context.Context, n int64) (tlog.Hash, tlog.TreeProof, error) {
	if n == l.Tree.N && n > 0 {
		return l.Tree.Hash, nil, nil
	}
	root, err := tlog.TreeHash(n, l.hashes(ctx))
	if err != nil || n == 0 {
		return root, nil, err
	}
	proof, err := tlog.ProveTree(l.Tree.N, n, l.hashes(ctx))
	return root, proof, err
}
