// Package respond is what every device does with a run: verify it, run its SQL,
// and seal the answer. The SDK and the virtual devices both use it.
package respond

import (
	"context"
	cryptorand "crypto/rand"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

// A Task is a run whose plan and key have been verified. Only Verify and Resume make
// one, so nothing can be sealed without that. It is safe for concurrent use.
type Task struct {
	*metric.Codec
	// Platform is what the enclave runs on.
	Platform string
	// ReportSize is the length of whatever the task seals.
	ReportSize int
	// PublicKey is what it seals to.
	PublicKey []byte
	sealer    *report.Sealer
}

// Verify checks that an enclave which the verifier accepts holds one of the keys, for exactly this plan.
func Verify(v *verifier.Verifier, codec *metric.Codec, keys []*attestv1.AttestedKey) (*Task, error) {
	suite := v.Suite()
	i := slices.IndexFunc(keys, func(k *attestv1.AttestedKey) bool { return k.GetSuite() == uint32(suite) })
	if i < 0 {
		return nil, errors.New("the run has no key of the suite that the trust policy requires")
	}
	if err := v.Verify(codec.Plan.ID, keys[i]); err != nil {
		return nil, err
	}
	sealer, err := report.NewSealer(codec.Plan, suite, keys[i].GetPublicKey())
	if err != nil {
		return nil, err
	}
	return &Task{Codec: codec, Platform: keys[i].GetEvidence().GetPlatform(), ReportSize: report.Size(codec.Plan, suite), PublicKey: keys[i].GetPublicKey(), sealer: sealer}, nil
}

// NewRand returns a cryptographic generator, for use by one goroutine.
func NewRand() *rand.Rand {
	var seed [32]byte
	cryptorand.Read(seed[:])
	return rand.New(rand.NewChaCha8(seed))
}

// Columns returns where the SQL's result has each of the task's inputs. It reads no rows.
func (t *Task) Columns(ctx context.Context, box *sandbox.Sandbox) ([]int, error) {
	described, err := box.Describe(ctx, t.Recipe.GetSql())
	if err != nil {
		return nil, err
	}
	names, inputs := sandbox.Names(described), t.Inputs()
	columns := make([]int, len(inputs))
	for i, name := range inputs {
		if columns[i] = schema.Index(names, name); columns[i] < 0 {
			return nil, fmt.Errorf("the SQL returns no column %q", name)
		}
	}
	return columns, nil
}

// Answer is a report. Apart from Sealed, its fields depend on the data, and must stay on the device.
type Answer struct {
	Payload, Sealed []byte
	Losses          metric.Losses
	// Failure is why the report is empty, if the SQL did not finish.
	Failure error
}

// Answer runs the SQL over the sandbox's rows and seals the result. Whatever
// goes wrong with the rows, it gives an empty report of the usual size: not
// reporting would tell the server something about them.
func (t *Task) Answer(ctx context.Context, box *sandbox.Sandbox, rng *rand.Rand) (Answer, error) {
	return t.AnswerBefore(ctx, box, rng, nil)
}

// AnswerBefore is Answer before a witness, which may be nil.
func (t *Task) AnswerBefore(ctx context.Context, box *sandbox.Sandbox, rng *rand.Rand, witness Witness) (a Answer, err error) {
	if a = t.evaluate(ctx, box, rng, witness); a.Failure != nil {
		if a.Payload, err = t.Empty(rng); err != nil {
			return a, err
		}
	}
	a.Sealed, err = t.Seal(a.Payload)
	return a, err
}

// Evaluate is the step of Answer that reads rows. It gives a Payload or a Failure.
// The sandbox's limits cover the encoding as well as the SQL.
func (t *Task) Evaluate(ctx context.Context, box *sandbox.Sandbox, rng *rand.Rand) Answer {
	return t.evaluate(ctx, box, rng, nil)
}

// Rehearse is Evaluate before a witness, for a simulation that has no enclave. It seals nothing.
func Rehearse(ctx context.Context, codec *metric.Codec, box *sandbox.Sandbox, rng *rand.Rand, witness Witness) Answer {
	return (&Task{Codec: codec}).evaluate(ctx, box, rng, witness)
}

func (t *Task) evaluate(ctx context.Context, box *sandbox.Sandbox, rng *rand.Rand, witness Witness) Answer {
	s := &sink{task: t, rng: rng, witness: witness}
	columns, err := t.Columns(ctx, box)
	if err == nil {
		err = box.Run(ctx, t.Recipe.GetSql(), columns, s)
	}
	if err != nil {
		return Answer{Failure: err}
	}
	return s.answer
}

// Seal encrypts a payload to the verified key.
func (t *Task) Seal(payload []byte) ([]byte, error) { return t.sealer.Seal(payload) }
