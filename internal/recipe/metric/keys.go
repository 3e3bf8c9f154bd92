package metric

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/text/unicode/norm"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// MaxDomain bounds the number of declared keys.
const MaxDomain = 1_000_000

// keyspace maps a row's dimensions to a key. A declared key is its number in
// the domain, with the last dimension varying fastest. An open key is the values themselves.
type keyspace struct {
	dimensions int
	// size and domains are set for declared keys, and maxBytes for open ones.
	size     int
	domains  []domain
	maxBytes int
}

// domain is one dimension's declared values: a list, or size whole numbers starting at from.
type domain struct {
	size   int
	from   int64
	values []value.Value
	// index finds a listed value by its spelling, and numbers by the number that it spells.
	index, numbers map[value.Value]int
}

func newKeyspace(r *recipev1.Recipe) (*keyspace, error) {
	dimensions := r.GetDimensions()
	k := &keyspace{dimensions: len(dimensions)}
	if k.dimensions > MaxDimensions {
		return nil, &Refusal{"query.dimensionCols", fmt.Sprintf("the query has more than %d dimensions", MaxDimensions), "join some into one in the SQL"}
	}
	var open []string
	for _, d := range dimensions {
		if len(d.GetValues()) == 0 && d.GetRange() == nil {
			open = append(open, d.GetColumn())
		}
	}
	switch {
	case len(open) > 0 && len(open) < k.dimensions:
		return nil, &Refusal{"query.domain", fmt.Sprintf("the domain leaves out the dimension %q", open[0]), "declare every dimension, or remove the domain to have open keys"}
	case len(open) > 0:
		if k.maxBytes = int(r.GetMaxKeyBytes()); k.maxBytes < 1 || k.maxBytes > plan.MaxKeyBytes {
			return nil, errors.New("the recipe's key size is out of range")
		}
		return k, nil
	}
	k.size = 1 // with no dimensions, every row has the one empty key
	for _, d := range dimensions {
		next, err := newDomain(d)
		if err != nil {
			return nil, err
		}
		if next.size > MaxDomain/k.size {
			return nil, &Refusal{"query.domain", fmt.Sprintf("the domain has more than %d keys", MaxDomain), "remove it to have open keys"}
		}
		k.size *= next.size
		k.domains = append(k.domains, next)
	}
	return k, nil
}

func newDomain(d *recipev1.Dimension) (domain, error) {
	field := "query.domain." + d.GetColumn()
	if r := d.GetRange(); r != nil {
		if r.GetTo() < r.GetFrom() {
			return domain{}, &Refusal{field, fmt.Sprintf("the range of %q ends before it starts", d.GetColumn()), "write it as {from: 0, to: 6}"}
		}
		return domain{from: r.GetFrom(), size: int(min(uint64(r.GetTo()-r.GetFrom()), MaxDomain)) + 1}, nil
	}
	list := domain{size: len(d.GetValues()), index: map[value.Value]int{}}
	for i, m := range d.GetValues() {
		v := value.FromProto(m).Canonical()
		if _, ok := list.index[spelling(v)]; ok {
			return domain{}, &Refusal{field, fmt.Sprintf("the domain of %q lists %q twice", d.GetColumn(), v), "remove one of them"}
		}
		list.index[spelling(v)] = i
		list.values = append(list.values, v)
	}
	// The SQL sees text in NFC, so a value that is written another way also stands for that.
	for i, v := range list.values {
		composed := value.Text(norm.NFC.String(v.Bytes()))
		if _, listed := list.index[composed]; v.Kind() == value.KindText && !listed {
			list.index[composed] = i
		}
	}
	list.numbers = numbersOf(list.values)
	return list, nil
}

func (k *keyspace) declared() bool { return k.size > 0 }

// longest returns the most bytes that a key has.
func (k *keyspace) longest() int {
	if k.declared() {
		return plan.DeclaredKeyBytes
	}
	return k.maxBytes
}

// shape returns a shape with these keys and no blocks.
func (k *keyspace) shape(maxKeys int) *planv1.Shape {
	return &planv1.Shape{DomainSize: uint32(k.size), MaxKeyBytes: uint32(k.maxBytes), MaxKeys: uint32(maxKeys)}
}

// appendKey adds the key of a row's dimensions to b. It fails for a key that is not
// declared, or is too long: cutting one short could make it another key.
func (k *keyspace) appendKey(b []byte, dimensions []value.Value) ([]byte, bool) {
	if !k.declared() {
		if slices.ContainsFunc(dimensions, func(v value.Value) bool { return len(v.Bytes()) > k.maxBytes }) {
			return b, false
		}
		key := value.AppendKey(b, dimensions...)
		return key, len(key)-len(b) <= k.maxBytes
	}
	index := 0
	for i, d := range k.domains {
		at, ok := d.find(dimensions[i])
		if !ok {
			return b, false
		}
		index = index*d.size + at
	}
	return append(b, plan.DeclaredKey(index)...), true
}

// values is the inverse of appendKey. It fails for a key that no honest device sends.
func (k *keyspace) values(key string) ([]value.Value, bool) {
	if !k.declared() {
		return value.ParseKey(key, k.dimensions)
	}
	index := plan.KeyIndex(key)
	if index < 0 || index >= int64(k.size) {
		return nil, false
	}
	values := make([]value.Value, k.dimensions)
	for i := k.dimensions - 1; i >= 0; i-- {
		d := k.domains[i]
		values[i] = d.at(int(index % int64(d.size)))
		index /= int64(d.size)
	}
	return values, true
}
