package metric

import (
	"crypto/sha256"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// censusKeys is how many keys a census holds. It estimates a greater number to about 3%.
const censusKeys = 1024

// A census sees a device's rows before the query's limits do, and makes a profile's entry.
type census struct {
	*profile
	// sample counts the rows of each of its keys, and keeps nothing else of them.
	sample *Encoder
	// key is that of the lowest rank, and so a uniformly random one.
	key    []byte
	lowest rank
	// values has a uniformly random number from each scale's column, which has had so many.
	values []float64
	had    []int64
}

func (p *profile) newCensus(c *Codec, rng *rand.Rand) *census {
	counting := &spec{keys: &keyspace{}, maxKeys: censusKeys, width: 1}
	return &census{
		profile: p, sample: &Encoder{codec: c, spec: counting, rng: rng, groups: map[rank]*group{}},
		key: make([]byte, 0, p.keys.longest()), lowest: rank{math.MaxUint64, math.MaxUint64},
		values: make([]float64, len(p.scales)), had: make([]int64, len(p.scales)),
	}
}

func (c *census) add(r rank, key []byte, row []value.Value) {
	if g := c.sample.group(r, nil); g != nil {
		g.seen++
	}
	if c.lowest.above(r) {
		c.lowest, c.key = r, append(c.key[:0], key...)
	}
	at := 0
	for i, column := range c.columns {
		if !column.numeric {
			continue
		}
		if x, ok := row[i].Number(); ok && !math.IsNaN(x) {
			if c.had[at]++; c.sample.rng.Int64N(c.had[at]) == 0 {
				c.values[at] = x
			}
		}
		at++
	}
}

func (c *census) atRest() int64 { return int64(cap(c.key) + 2*numberBytes*len(c.values)) }

// need and holds are Need and Held. They are zero for no census.
func (c *census) need(rows int) int64 {
	if c == nil {
		return 0
	}
	return c.atRest() + groupBytes*int64(min(rows, censusKeys))
}

func (c *census) holds() int64 {
	if c == nil {
		return 0
	}
	return c.atRest() + c.sample.held
}

// toFinish allows for a slice of cells that doubles.
func (c *census) toFinish() int64 {
	return entryBytes + int64(cap(c.key)) + 4*slotBytes*int64(2*fates+5+len(c.scales))
}

// keyCount is exact until the sample is full. Then it comes from how low the highest rank in it is.
func (c *census) keyCount() float64 {
	ranks := c.sample.ranks
	if len(ranks) < censusKeys {
		return float64(len(ranks))
	}
	return max(censusKeys, (censusKeys-1)/math.Ldexp(float64(ranks[0][0])+1, -64))
}

// entry takes what the query's limits did to the same rows, and how many keys they kept.
func (c *census) entry(l Losses, keptKeys int) plaintext.Entry {
	var cells []plaintext.Cell
	var before, given int64
	// Rounding the running total keeps the parts from adding up to more than the share.
	for fate, rows := range [fates]int64{l.Rows - l.Dropped() - l.Clamped, l.Clamped, l.OverMaxKeys + l.OverMaxRows, l.Undeclared + l.KeyTooLong} {
		if before += rows; rows > 0 {
			share := int64(math.Round(float64(c.fateShare)*float64(before)/float64(l.Rows))) - given
			cells, given = append(cells, c.byFate[fate].split(float64(l.Rows), share)...), given+share
		}
	}
	if c.keys.dimensions > 0 && keptKeys > 0 {
		var most int64
		for _, g := range c.sample.groups {
			most = max(most, g.seen)
		}
		cells = slices.Concat(cells, c.keysHeld.split(c.keyCount(), partShare), c.mostRows.split(float64(most), partShare))
		if c.sketch > 0 {
			slot, sign := c.sketchCell(c.key)
			cells = append(cells, plaintext.Cell{Slot: uint32(c.sketch + slot), Value: sign * partShare})
		}
	}
	for i, s := range c.scales {
		if c.had[i] > 0 {
			cells = append(cells, plaintext.Cell{Slot: uint32(s.slot(c.values[i])), Value: partShare})
		}
	}
	e := plaintext.Entry{Key: plan.DeclaredKey(0), Blocks: [][]plaintext.Cell{cells}}
	if c.countsKeys() {
		e.Blocks = append(e.Blocks, oneCell(int64(keptKeys)))
	}
	return e
}

// listsKeys reports whether each key has a slot of the sketch to itself.
func (p *profile) listsKeys() bool { return p.keys.declared() && p.keys.size <= sketchSlots }

// sketchCell gives keys that share a slot random signs, so that the many small ones cancel.
func (p *profile) sketchCell(key []byte) (slot int, sign int64) {
	if p.listsKeys() {
		return int(plan.KeyIndex(string(key))), 1
	}
	hash := sha256.Sum256(slices.Concat([]byte("pawpaw/v1 profile"), p.queryID, key))
	return int(hash[0]) % sketchSlots, 1 - 2*int64(hash[1]&1)
}
