package metric

import (
	"errors"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// A subtotal is the released totals of one key, or of several added up, and the noise that they have.
type subtotal interface {
	// devices estimates their number.
	devices() float64
	// add takes another of the same query.
	add(subtotal) error
	read(cuts map[ref]cut) (reading, error)
}

var errUnlike = errors.New("two releases of the query have different layouts, so they cannot be added up")

// packed is the subtotal of an additive scheme. Its sums stay as compact as in a release, because a Reader holds those of every row.
type packed struct {
	scheme *additive
	// blocks and sums start with the count of devices.
	blocks []*planv1.Block
	sums   []byte
	noises noises
}

func (p *packed) devices() float64 {
	count, _, _ := histogram.ParseSum(p.sums) // read reports sums that are cut short
	return count.Float()
}

func (p *packed) add(s subtotal) error {
	other, ok := s.(*packed)
	if !ok || len(other.noises.slots) != len(p.noises.slots) {
		return errUnlike
	}
	p.noises = p.noises.plus(other.noises)
	return p.addSums(other.sums)
}

func (p *packed) addSums(others []byte) (err error) {
	own, added := p.sums, make([]byte, 0, len(p.sums))
	for len(own)+len(others) > 0 {
		var a, b histogram.Sum
		if a, own, err = histogram.ParseSum(own); err != nil {
			return err
		}
		if b, others, err = histogram.ParseSum(others); err != nil {
			return err
		}
		added = a.Plus(b).Append(added)
	}
	p.sums = added
	return nil
}

func (p *packed) read(cuts map[ref]cut) (reading, error) {
	sums, err := splitSums(&planv1.Bucket{Sums: p.sums}, p.blocks)
	if err != nil {
		return reading{}, err
	}
	return p.scheme.read(totals{sums: sums, noises: p.noises, cuts: cuts}), nil
}

// plus returns the noise on the sum of two keys' totals. Each key's is drawn apart, so variances add.
func (n noises) plus(other noises) noises {
	mine, theirs := square(n.sigma(devicesRef)), square(other.sigma(devicesRef))
	if n.exact() {
		return n
	}
	n.more = (mine+theirs)/max(mine/(1+n.more), theirs/(1+other.more)) - 1
	// Windows from before and after an upgrade can have different kinds, whose sum is taken for Gaussian.
	mixed := n.mechanism != other.mechanism || (n.box == nil) != (other.box == nil)
	if n.slots = slices.Clone(n.slots); mixed {
		n.mechanism, n.box = plan.FirstGaussian, nil
	}
	for r := range n.slots {
		if n.slots[r].Sigma = math.Hypot(n.slots[r].Sigma, other.slots[r].Sigma); mixed {
			n.slots[r].Decay = 0
		}
	}
	return n
}

// shares is the subtotal of distributedDP. Adding keys up is like adding more devices' shares of noise.
type shares struct {
	packed
	// load is how many times the least noise it has.
	load     float64
	noisesAt func(load float64) noises
}

func (s *shares) add(next subtotal) error {
	other, ok := next.(*shares)
	if !ok {
		return errUnlike
	}
	s.load += other.load
	return s.addSums(other.sums)
}

func (s *shares) read(cuts map[ref]cut) (reading, error) {
	s.noises = s.noisesAt(s.load)
	return s.packed.read(cuts)
}

// chosen is the subtotal of a scheme of categories: how many devices chose each cell.
type chosen struct {
	scheme *categories
	cells  []float64
	// empty has how many of the keys read zero in each cell. It is nil for a single key.
	empty []int
	// sources has the noise of each release that added keys.
	sources []source
}

type source struct {
	noise *cellNoise
	keys  float64
}

func (c *categories) subtotal(cells []float64, noise *cellNoise) *chosen {
	return &chosen{scheme: c, cells: cells, sources: []source{{noise, 1}}}
}

func (c *chosen) devices() float64 { return total(c.cells) / c.scheme.keyChance }

// add takes a single key, and those of one release in a row.
func (c *chosen) add(s subtotal) error {
	other, ok := s.(*chosen)
	if !ok || len(other.cells) != len(c.cells) {
		return errUnlike
	}
	if c.empty == nil {
		c.empty = make([]int, len(c.cells))
		c.countEmpty(c.cells)
	}
	c.countEmpty(other.cells)
	for i, n := range other.cells {
		c.cells[i] += n
	}
	if last := &c.sources[len(c.sources)-1]; last.noise == other.sources[0].noise {
		last.keys++
	} else {
		c.sources = append(c.sources, other.sources[0])
	}
	return nil
}

func (c *chosen) countEmpty(cells []float64) {
	for i, n := range cells {
		if n == 0 {
			c.empty[i]++
		}
	}
}

func (c *chosen) read(map[ref]cut) (reading, error) {
	noise, windows := cellNoise{empty: c.empty}, float64(len(c.sources))
	for _, s := range c.sources {
		noise.hidden = max(noise.hidden, s.noise.hidden)
	}
	// Within a release, each weight applies to one cell of every key. Releases are independent, and are taken to share the devices evenly.
	noise.variance = func(w weighted) (variance float64) {
		for _, s := range c.sources {
			variance += s.noise.variance(weighted{s.keys * w.weights, s.keys * w.squares, w.deviceWeights / windows, w.deviceSquares / windows})
		}
		return variance
	}
	return c.scheme.read(c.cells, noise), nil
}
