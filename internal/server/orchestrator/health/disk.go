package health

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// The kinds of problem that a disk has.
const (
	DiskFull = "diskFull"
	DiskLow  = "diskLow"
)

const (
	// A disk is full with less than fullBytes free, which is a few of SQLite's commits.
	fullBytes = 64 << 10
	// It is low with less than a twentieth free, unless that is lowBytes or more.
	lowBytes = 2 << 30
)

// Space is a file system's bytes. Free is zero if it can take no more files.
type Space struct{ Free, Size uint64 }

// A Disk is the file system of a directory in which a node keeps state.
type Disk struct {
	// Of is "database" or "keeper".
	Of, Dir string
	// Measure is SpaceAt, outside tests. A Size of zero is unknown.
	Measure func(dir string) Space
}

// Checks returns those for a disk that is full, and one that soon will be.
func (d Disk) Checks() []Check {
	finder := func(state string, holds func(Space) bool) func(context.Context) error {
		return func(context.Context) error {
			s := d.Measure(d.Dir)
			if s.Size == 0 || !holds(s) {
				return nil
			}
			return hint.With(fmt.Errorf("the %s's disk is %s: %s has %s free, of %s", d.Of, state, d.Dir, humanize.IBytes(s.Free), humanize.IBytes(s.Size)),
				"free some space there, but delete none of the server's files; it then goes on by itself")
		}
	}
	return []Check{
		{Kind: DiskFull, Unready: "the " + d.Of + "'s disk is full", Find: finder("full", func(s Space) bool { return s.Free < fullBytes })},
		{Kind: DiskLow, Find: finder("nearly full", func(s Space) bool { return s.Free >= fullBytes && s.Free < min(s.Size/20, lowBytes) })},
	}
}

// Register adds the disk's metrics.
func (d Disk) Register(r prometheus.Registerer) {
	gauge := func(name, help string, read func(Space) uint64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "pawpaw_disk_" + name, Help: help, ConstLabels: prometheus.Labels{"of": d.Of}},
			func() float64 { return float64(read(d.Measure(d.Dir))) })
	}
	if d.Measure(d.Dir).Size > 0 {
		r.MustRegister(
			gauge("free_bytes", "What this node can still write to the disk of its database or keeper.", func(s Space) uint64 { return s.Free }),
			gauge("size_bytes", "That disk's size.", func(s Space) uint64 { return s.Size }))
	}
}
