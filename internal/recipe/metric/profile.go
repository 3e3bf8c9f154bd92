package metric

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	mathrand "math/rand/v2"
	"slices"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// ProfileShare is the part of a query's ε and δ that its profile takes.
const ProfileShare = 0.2

// ProfileMark is in the name of every profile, and cannot be in that of a query.
const ProfileMark = "~"

// ProfileName returns the name of the profile that goes with a query.
func ProfileName(query string) string { return query + ProfileMark + "profile" }

// CanProfile refuses the models under which the enclave is not trusted with a device's counts.
func CanProfile(privacy *planv1.Privacy) error {
	if m := privacy.GetModel(); m != planv1.Model_MODEL_CENTRAL_DP && m != planv1.Model_MODEL_NO_DP {
		return &Refusal{
			"query.profile", plan.ModelName(m) + " cannot have a profile: devices would send it with none of that model's protection",
			"use centralDP, or find the bounds with `pawpaw simulate --tune`",
		}
	}
	return nil
}

// SplitPrivacy divides a guarantee between a query and its profile. The parts add up to it exactly.
func SplitPrivacy(whole *planv1.Privacy) (query, profile *planv1.Privacy, err error) {
	if err := CanProfile(whole); err != nil {
		return nil, nil, err
	}
	// The difference of two floats within a factor of two of each other is exact (Sterbenz).
	split := func(x float64) (most, rest float64) {
		most = Tidy(x * (1 - ProfileShare))
		return most, x - most
	}
	query, profile = proto.CloneOf(whole), proto.CloneOf(whole)
	query.Epsilon, profile.Epsilon = split(whole.GetEpsilon())
	query.Delta, profile.Delta = split(whole.GetDelta())
	if whole.GetEpsilon() > 0 && (profile.GetEpsilon() < plan.MinEpsilon || profile.GetDelta() < plan.MinDelta) {
		return nil, nil, &Refusal{
			"query.profile", fmt.Sprintf("a profile takes %g%% of epsilon and delta, which is less than any query may have", 100*ProfileShare),
			fmt.Sprintf("raise epsilon above %g and delta above %g, or remove profile", plan.MinEpsilon/ProfileShare, Tidy(plan.MinDelta/ProfileShare)),
		}
	}
	return query, profile, nil
}

// Tidy rounds away the last bits, in which arithmetic on decimals is off.
func Tidy(x float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 11, 64), 64) // it is well formed
	return rounded
}

// Profile returns a profile of c's query, with a name, a guarantee and an id of its own.
// It leaves out the bounds of the columns in lacking, which only a profile alone may.
func (c *Codec) Profile(kind recipev1.Profile, name string, privacy *planv1.Privacy, lacking ...string) (*Codec, error) {
	recipe := proto.CloneOf(c.Recipe)
	recipe.Profile, recipe.Name, recipe.QueryId = kind, name, make([]byte, len(recipe.GetQueryId()))
	rand.Read(recipe.QueryId)
	recipe.Bounds = slices.DeleteFunc(recipe.Bounds, func(b *recipev1.Bounds) bool { return slices.Contains(lacking, b.GetColumn()) })
	// An app may ask for a threshold, which the query's open keys have and the profile's one key lacks.
	// Fewer devices than this could tell little through the noise.
	const fewDevices = 100
	privacy = proto.CloneOf(privacy)
	privacy.KAnonThreshold = max(privacy.GetKAnonThreshold(), uint32(min(c.Plan.Noise(true).Threshold, fewDevices)))
	return New(recipe, privacy)
}

// IsProfile reports whether the plan is a profile. Decode gives no row of one: use ReadProfile.
func (c *Codec) IsProfile() bool {
	return c.Recipe.GetProfile() != recipev1.Profile_PROFILE_UNSPECIFIED
}

// The fates of a row.
const (
	fateKept = iota
	fateClamped
	fateOverLimits
	fateOutside
	fates
)

const (
	// countRungs reach about a million rows or keys.
	countRungs = 21
	// sketchSlots tell the sizes of about twenty large keys apart.
	sketchSlots = 256
	// partShare is what a device adds to one part of a profile.
	partShare = 1 << 14
)

// profile is the scheme of a profile. It has one key, which every device whose SQL finished sends.
//
// All that it measures is parts of one wide block, among which a device divides its share. Separate
// blocks would each get the same part of ε, and what the query loses needs the most.
type profile struct {
	*spec
	alone bool
	// byFate has a ladder for each fate. A device is on the rungs of its number
	// of rows, and divides fateShare among the ladders as its rows are divided.
	byFate    [fates]ladder
	fateShare int64
	// With dimensions, keysHeld is for a device's number of keys and mostRows for the rows of its largest.
	keysHeld, mostRows ladder
	// scales has one for each numeric column, for one random row.
	scales []scale
	// sketch is the first slot of a count sketch of one random key, or zero.
	sketch int
	blocks []*planv1.Block
}

func newProfile(s *spec, kind recipev1.Profile) (*profile, error) {
	if _, known := recipev1.Profile_name[int32(kind)]; !known {
		return nil, errors.New("the recipe has a profile that this build does not know")
	}
	p, slots, parts := &profile{spec: s, alone: kind == recipev1.Profile_PROFILE_ALONE}, 0, int64(0)
	take := func(n int) int {
		slots += n
		return slots - n
	}
	counts := func() ladder { return ladder{first: take(countRungs), rungs: countRungs} }
	for fate := range p.byFate {
		p.byFate[fate] = counts()
	}
	if s.keys.dimensions > 0 {
		p.keysHeld, p.mostRows, parts = counts(), counts(), 2
		if p.alone {
			p.sketch, parts = take(sketchSlots), parts+1
		}
	}
	for _, c := range s.columns {
		if c.numeric {
			next := newScale(c)
			next.first = take(next.slots())
			p.scales, parts = append(p.scales, next), parts+1
		}
	}
	if p.fateShare = partShare; !p.alone {
		p.fateShare *= max(4*parts, 1)
	}
	norm := uint64(p.fateShare + parts*partShare)
	p.blocks = []*planv1.Block{{Slots: uint32(slots), Norm: norm, SlotBound: uint64(p.fateShare), Weight: 20, MaxNonzero: uint32(2 * (fates + parts))}}
	if p.countsKeys() {
		p.blocks = append(p.blocks, &planv1.Block{Slots: 1, Norm: uint64(s.maxKeys), SlotBound: uint64(s.maxKeys), Weight: 1})
	}
	return p, CanProfile(s.privacy)
}

// countsKeys reports whether a second block counts the keys that are kept. With one row a key they are the rows that are kept.
func (p *profile) countsKeys() bool { return !p.alone && p.maxRows > 1 }

func (p *profile) shape() *planv1.Shape {
	return &planv1.Shape{DomainSize: 1, MaxKeys: 1, Blocks: p.blocks}
}

// encode leaves the entry to the census, so that a device whose SQL failed has none.
func (*profile) encode(context.Context, []*group, *mathrand.Rand) []plaintext.Entry { return nil }

func (*profile) decode(*planv1.Histogram, plan.Noise, func(string, subtotal) error) error { return nil }

func (p *profile) predict(noise plan.Noise, _ float64) []precision {
	return slices.Repeat([]precision{count{devicesRef}.predict(enclaveNoises(noise))}, 1+len(p.metrics))
}

// A scale sorts a column's values by sign and size. Each side has a slot for the sizes up
// to each of its edges, which are round numbers and the column's bounds. Slot 0 is for zero.
type scale struct {
	column column
	first  int
	edges  [2][]float64
}

func newScale(c column) scale {
	s := scale{column: c}
	for side, sign := range [2]float64{1, -1} {
		for power := -6; power < 15; power++ {
			for _, digit := range []int{1, 2, 5} {
				edge, _ := strconv.ParseFloat(fmt.Sprintf("%de%d", digit, power), 64) // the same on every processor
				s.edges[side] = append(s.edges[side], edge)
			}
		}
		// A value at a bound is within it, so the edge of the bound that is nearer zero comes just before it.
		near, far := min(sign*c.low, sign*c.high), max(sign*c.low, sign*c.high)
		for _, edge := range []float64{math.Nextafter(near, 0), far} {
			if edge > 0 && !c.unbounded {
				s.edges[side] = append(s.edges[side], edge)
			}
		}
		slices.Sort(s.edges[side])
		s.edges[side] = slices.Compact(s.edges[side])
	}
	return s
}

func (s scale) slots() int { return 1 + len(s.edges[0]) + len(s.edges[1]) }

// start returns the first slot of a side.
func (s scale) start(side int) int { return s.first + 1 + side*len(s.edges[0]) }

func (s scale) slot(x float64) int {
	if x == 0 {
		return s.first
	}
	side := 0
	if x < 0 {
		side = 1
	}
	at, _ := slices.BinarySearch(s.edges[side], math.Abs(x))
	return s.start(side) + min(at, len(s.edges[side])-1)
}
