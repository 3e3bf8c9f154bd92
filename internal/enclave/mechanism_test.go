package enclave_test

import (
	"context"
	"math"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// beganBy makes a run's record as an enclave of another version would.
type beganBy struct {
	keeper.Keeper
	mechanism planv1.Mechanism
}

func (b beganBy) Do(ctx context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	if create := c.GetCreate(); create != nil {
		create.Mechanism = b.mechanism
	}
	return b.Keeper.Do(ctx, c)
}

func TestARunKeepsItsMechanismAndClosesWithWhatIsLeft(t *testing.T) {
	const buckets = 4000
	// Of four equal releases one is made, and then the last.
	for mechanism, sigmas := range map[planv1.Mechanism][2]float64{
		plan.FirstGaussian: {10.2, 10.2}, plan.Gaussian: {10.2, 5.89}, plan.Staircase: {5.64, 1.84},
	} {
		h := load(t, newEnclave(beganBy{newKeeper(), mechanism}), newPlan(&planv1.Shape{DomainSize: buckets, MaxKeys: 1}, central(4)))
		for i, want := range sigmas {
			released, squares := h.release(i == 1), 0.0
			for _, b := range released.GetBuckets() {
				squares += float64(b.GetDevices() * b.GetDevices())
			}
			// With Laplace noise's kurtosis of about 6, the estimate is off by 1.8% of σ. This is seven times that.
			if got := math.Sqrt(squares / buckets); released.GetMechanism() != mechanism || math.Abs(got/want-1) > 0.13 {
				t.Errorf("%v: release %d has %v with σ %.2f, want %v", mechanism, i+1, released.GetMechanism(), got, want)
			}
		}
	}
}

func TestANewRunTakesThePlansMechanism(t *testing.T) {
	if got := load(t, newEnclave(newKeeper()), newPlan(noisy(), central(1))).release(true).GetMechanism(); got != plan.Staircase {
		t.Errorf("got %v", got)
	}
}

func TestAnUnknownMechanismGivesNoRelease(t *testing.T) {
	if _, err := load(t, newEnclave(beganBy{newKeeper(), 9}), newPlan(noisy(), central(1))).seal(true); err == nil {
		t.Error("a release was sealed")
	}
}

// The host seals a closing release with the whole budget, keeps it, and spends an earlier one.
func TestAnEarlyCloseCannotFollowAReleaseThatItDidNotCount(t *testing.T) {
	h := load(t, newEnclave(newKeeper()), newPlan(noisy(), central(4)))
	whole := pawtest.Must(h.seal(true))
	h.release(false)
	for _, sealed := range [][]byte{whole, flipped(whole, 0)} {
		if _, err := h.open(sealed); err == nil {
			t.Error("it opened")
		}
	}
}

// The first version of the enclave names no mechanism, whatever the record says.
func TestTheKeeperLetsNoRunMixMechanisms(t *testing.T) {
	for _, order := range [][2]planv1.Mechanism{{plan.Staircase, plan.FirstGaussian}, {plan.FirstGaussian, plan.Staircase}} {
		k, p := newKeeper(), newPlan(noisy(), central(4))
		load(t, newEnclave(k), p)
		read := &enclavev1.Command{RunId: p.ID[:]}
		commit := func(number uint32, m planv1.Mechanism) error {
			c := proto.CloneOf(read)
			c.Secret = pawtest.Must(k.Do(t.Context(), read)).GetSecret()
			c.Change = &enclavev1.Command_Commit_{Commit: &enclavev1.Command_Commit{
				Number: number, Release: &enclavev1.SpentRelease{Digest: append(make([]byte, 31), byte(number)), Key: make([]byte, 32), Mechanism: m},
			}}
			_, err := k.Do(t.Context(), c)
			return err
		}
		pawtest.OK(t, commit(1, order[0]))
		if commit(2, order[1]) == nil {
			t.Errorf("%v was allowed", order)
		}
		pawtest.OK(t, commit(2, order[0]))
	}
}
