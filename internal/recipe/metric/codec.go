// Package metric turns a device's rows into a report, and a release into estimates.
//
// Each aggregation is an encoder and a decoder around the enclave's one
// histogram. A privacy model lays them out in one of two ways. Under centralDP,
// noDP and distributedDP a device adds numbers to its keys (additive.go). Under
// localDP and sampleAndThreshold it picks a single category (categories.go).
//
// Start with New to compile a recipe, or Open to use a plan.
package metric

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// A Codec encodes and decodes for one plan. It is safe for concurrent use.
type Codec struct {
	Plan   *plan.Plan
	Recipe *recipev1.Recipe

	spec   *spec
	scheme scheme
}

// A scheme is a privacy model's layout of the metrics.
type scheme interface {
	shape() *planv1.Shape
	// encode may stop short once ctx has ended.
	encode(ctx context.Context, groups []*group, rng *rand.Rand) []plaintext.Entry
	// decode passes each released key to emit.
	decode(h *planv1.Histogram, noise plan.Noise, emit func(key string, s subtotal) error) error
	// predict returns the precision of the device count, then of each metric.
	predict(noise plan.Noise, reports float64) []precision
}

// New compiles a recipe and its guarantee to a plan. A fault that an analyst can mend is a *Refusal.
func New(recipe *recipev1.Recipe, privacy *planv1.Privacy) (*Codec, error) {
	c, err := newCodec(recipe, privacy)
	if err != nil {
		return nil, err
	}
	encoded, err := proto.Marshal(recipe)
	if err != nil {
		return nil, err
	}
	c.Plan, err = plan.New(&planv1.Plan{Version: plan.Version, Recipe: encoded, Shape: c.scheme.shape(), Privacy: privacy})
	if err != nil {
		return nil, c.spec.explain(err)
	}
	return c, nil
}

// Open returns the codec of an untrusted plan.
func Open(planBytes []byte) (*Codec, error) {
	p, err := plan.Parse(planBytes)
	if err != nil {
		return nil, err
	}
	var recipe recipev1.Recipe
	if err := plan.UnmarshalStrict(p.Recipe, &recipe); err != nil {
		return nil, fmt.Errorf("reading the plan's recipe: %w", err)
	}
	c, err := newCodec(&recipe, p.Privacy)
	if err != nil {
		return nil, err
	}
	// A tighter shape would make the enclave drop some reports by their content,
	// and with them any noise that they carry.
	if !proto.Equal(c.scheme.shape(), p.Shape) {
		return nil, errors.New("the plan's shape does not match its recipe")
	}
	c.Plan = p
	return c, nil
}

func newCodec(recipe *recipev1.Recipe, privacy *planv1.Privacy) (*Codec, error) {
	s, err := newSpec(recipe, privacy)
	if err != nil {
		return nil, err
	}
	c := &Codec{Recipe: recipe, spec: s}
	if c.IsProfile() {
		c.scheme, err = newProfile(s, recipe.GetProfile())
		return c, err
	}
	switch privacy.GetModel() {
	case planv1.Model_MODEL_LOCAL_DP:
		c.scheme, err = newLocal(s)
	case planv1.Model_MODEL_SAMPLE_AND_THRESHOLD:
		c.scheme, err = newSampled(s)
	case planv1.Model_MODEL_DISTRIBUTED_DP:
		c.scheme, err = newDistributed(s)
	default:
		c.scheme, err = newAdditive(s)
	}
	return c, err
}

// ForWindow returns the codec of the run that covers the rows from start until end.
func (c *Codec) ForWindow(start, end time.Time) (*Codec, error) {
	recipe := proto.CloneOf(c.Recipe)
	recipe.Window = &recipev1.Window{Start: start.UnixMilli(), End: end.UnixMilli()}
	return New(recipe, c.Plan.Privacy)
}

// Dimensions returns the names of the key's columns.
func (c *Codec) Dimensions() []string {
	var names []string
	for _, d := range c.Recipe.GetDimensions() {
		names = append(names, d.GetColumn())
	}
	return names
}

// Inputs returns the result columns of the SQL that Encode takes, in order: the
// dimensions, then each column that a metric reads.
func (c *Codec) Inputs() []string {
	names := c.Dimensions()
	for _, column := range c.spec.columns {
		names = append(names, column.name)
	}
	return names
}
