package metric

import (
	"container/heap"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// An Encoder bounds one device's rows as they come, and makes its report's
// payload. It holds only what the report may use: a uniformly random maxKeys of
// the keys, and a uniformly random maxRows of the rows of each.
type Encoder struct {
	codec *Codec
	spec  *spec
	rng   *rand.Rand
	// Each key has a random rank, a salted hash. The keys of the lowest ranks are
	// kept, so one that is kept has been since its first row.
	salt    [2]uint64
	groups  map[rank]*group
	ranks   ranks
	losses  Losses
	scratch []byte
	// held is the bytes that the groups have allocated, with those they have outgrown. Kept is their rows.
	held, kept int64
	// census is set for a profile.
	census *census
}

// What things take in memory, in bytes. A group's includes its share of a map and a heap that grow.
const groupBytes, numberBytes, entryBytes, blockBytes, slotBytes = 280, 8, 80, 24, 16

// NewEncoder returns an encoder with no rows. The generator must be cryptographic.
func (c *Codec) NewEncoder(rng *rand.Rand) *Encoder {
	e := &Encoder{codec: c, spec: c.spec, rng: rng, salt: [2]uint64{rng.Uint64(), rng.Uint64()}, groups: map[rank]*group{}}
	if p, ok := c.scheme.(*profile); ok {
		e.census = p.newCensus(c, rng)
	}
	return e
}

// Empty returns the payload of a device whose SQL did not finish. Only a profile tells it from that of a device with no rows.
func (c *Codec) Empty(rng *rand.Rand) ([]byte, error) {
	return plaintext.Marshal(c.Plan, c.scheme.encode(context.Background(), nil, rng))
}

// Encode returns the payload for some rows. A device with nothing to say passes
// none. It must still send the payload, which under some models carries noise.
func (c *Codec) Encode(rows [][]value.Value, rng *rand.Rand) ([]byte, Losses, error) {
	e := c.NewEncoder(rng)
	for _, row := range rows {
		e.Add(row)
	}
	return e.Payload(context.Background())
}

// Add takes a row of the codec's Inputs. It keeps no reference to the row or its text.
func (e *Encoder) Add(row []value.Value) {
	keys := e.spec.keys
	e.losses.Rows++
	salt := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(e.scratch[:0], e.salt[0]), e.salt[1])
	salted, ok := keys.appendKey(salt, row[:keys.dimensions])
	switch e.scratch = salted; {
	case !ok && keys.declared():
		e.losses.Undeclared++
	case !ok:
		e.losses.KeyTooLong++
	default:
		hash := sha256.Sum256(salted)
		r, key := rank{binary.BigEndian.Uint64(hash[:]), binary.BigEndian.Uint64(hash[8:])}, salted[len(salt):]
		if e.census != nil {
			e.census.add(r, key, row[keys.dimensions:])
		}
		if g := e.group(r, key); g == nil {
			e.losses.OverMaxKeys++
		} else if kept := e.place(g); kept != nil {
			e.keep(kept, row[keys.dimensions:])
		}
	}
}

// group returns a key's group, or nil if the key is not kept.
func (e *Encoder) group(r rank, key []byte) *group {
	g := e.groups[r]
	switch {
	case g != nil:
		return g
	case len(e.ranks) < e.spec.maxKeys:
		g, e.held = &group{width: e.spec.width}, e.held+groupBytes
		if e.ranks = append(e.ranks, r); len(e.ranks) == e.spec.maxKeys {
			heap.Init(&e.ranks)
		}
	case r.above(e.ranks[0]):
		return nil
	default:
		g = e.groups[e.ranks[0]]
		delete(e.groups, e.ranks[0])
		e.losses.OverMaxKeys, e.kept = e.losses.OverMaxKeys+g.seen, e.kept-int64(g.rows())
		e.ranks[0], g.seen, g.data = r, 0, g.data[:0]
		heap.Fix(&e.ranks, 0)
	}
	if len(key) > cap(g.key) {
		g.key = make([]byte, 0, min(2*len(key), e.spec.keys.longest()))
		e.held += int64(cap(g.key))
	}
	e.groups[r], g.key = g, append(g.key[:0], key...)
	return g
}

// place returns where a key's next row goes, or nil if the row is not kept (Vitter's algorithm R).
func (e *Encoder) place(g *group) []float64 {
	at := g.seen
	if g.seen++; at >= int64(e.spec.maxRows) {
		if at = e.rng.Int64N(g.seen); at >= int64(e.spec.maxRows) {
			return nil
		}
	} else {
		if len(g.data) == cap(g.data) {
			g.data = append(make([]float64, 0, min(max(1, 2*g.rows()), e.spec.maxRows)*g.width), g.data...)
			e.held += numberBytes * int64(cap(g.data))
		}
		g.data, e.kept = g.data[:len(g.data)+g.width], e.kept+1
	}
	return g.data[int(at)*g.width:][:g.width]
}

// Need returns about the most that Held can be after so many rows. It depends on no data.
func (e *Encoder) Need(rows int) int64 {
	// A slice that doubles has allocated under four times its length, and three times its limit.
	keys := int64(min(e.spec.maxKeys, rows))
	kept := min(4*int64(rows), 3*keys*int64(e.spec.maxRows))
	return keys*(groupBytes+3*int64(e.spec.keys.longest())) + kept*numberBytes*int64(e.spec.width) + e.census.need(rows)
}

// Held returns the bytes that Add has allocated.
func (e *Encoder) Held() int64 { return e.held + e.census.holds() }

// ToFinish returns about the bytes that Payload will allocate.
func (e *Encoder) ToFinish() int64 {
	p, entries, rows := e.codec.Plan, int64(len(e.ranks)), e.kept
	if _, everyKey := e.codec.scheme.(*distributed); everyKey {
		entries += int64(e.spec.keys.size)
		rows += int64(e.spec.keys.size)
	}
	if e.census != nil {
		return int64(p.PayloadSize()) + entries*numberBytes + e.census.toFinish()
	}
	size := int64(p.PayloadSize()) + entries*(entryBytes+int64(p.KeyBytes()))
	for _, b := range p.Shape.GetBlocks() {
		size += entries*blockBytes + min(rows, entries*int64(b.GetSlots()))*slotBytes
	}
	return size
}

// Payload returns the report's payload, unless ctx ends first.
func (e *Encoder) Payload(ctx context.Context) ([]byte, Losses, error) {
	groups, losses := make([]*group, len(e.ranks)), e.losses
	for i, r := range e.ranks {
		groups[i] = e.groups[r]
		losses.count(groups[i])
	}
	entries := e.codec.scheme.encode(ctx, groups, e.rng)
	if e.census != nil {
		entries = append(entries, e.census.entry(losses, len(groups)))
	}
	if err := ctx.Err(); err != nil {
		return nil, losses, err
	}
	slices.SortFunc(entries, func(a, b plaintext.Entry) int { return strings.Compare(a.Key, b.Key) })
	payload, err := plaintext.Marshal(e.codec.Plan, entries)
	return payload, losses, err
}

// A rank is 128 bits, so that it also stands for its key.
type rank [2]uint64

func (r rank) above(s rank) bool { return r[0] > s[0] || r[0] == s[0] && r[1] > s[1] }

// ranks is a heap with the highest on top. It is made when it is full, and never grows or shrinks.
type ranks []rank

func (h ranks) Len() int           { return len(h) }
func (h ranks) Less(i, j int) bool { return h[i].above(h[j]) }
func (h ranks) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (ranks) Push(any)             {}
func (ranks) Pop() any             { return nil }
