package group_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/group"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/keepertest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

var run = bytes.Repeat([]byte{1}, 32)

func create() *enclavev1.Command {
	return &enclavev1.Command{RunId: run, Change: &enclavev1.Command_Create_{Create: &enclavev1.Command_Create{Limit: 100}}}
}

// do waits out elections.
func do(t *testing.T, k keeper.Keeper, c *enclavev1.Command) (record *enclavev1.Record, err error) {
	pawtest.Eventually(t, "the keepers answer", func() bool {
		record, err = k.Do(t.Context(), c)
		_, refused := errors.AsType[keeper.Refusal](err)
		return err == nil || refused
	})
	return record, err
}

func TestEveryKeeperCanBeReplacedAMinorityAtATime(t *testing.T) {
	t.Parallel()
	for _, size := range []int{3, 5} {
		g := keepertest.Start(t, size)
		client, releases := g.Client(), 0
		secret := pawtest.Must(do(t, client, create())).GetSecret()
		for first := 0; first < size; first += size / 2 {
			minority := []int{first, (first + 1) % size}[:size/2]
			g.Stop(minority...)
			releases++
			pawtest.Must(do(t, client, &enclavev1.Command{RunId: run, Secret: secret, Change: &enclavev1.Command_Commit_{
				Commit: &enclavev1.Command_Commit{Number: uint32(releases), Release: &enclavev1.SpentRelease{Digest: []byte{byte(releases)}}},
			}}))
			g.Start(minority...)
			g.AwaitReady()
		}
		if record := pawtest.Must(do(t, client, &enclavev1.Command{RunId: run})); !bytes.Equal(record.GetSecret(), secret) || len(record.GetReleases()) != releases {
			t.Errorf("with %d keepers, got %v", size, record)
		}
	}
}

func TestARollingRestartKeepsTheKeysWhileSnapshotsAreHalfWritten(t *testing.T) {
	pawtest.Slow(t)
	brakeAt := group.FitBrakes(t)
	g := keepertest.Start(t, 3)
	client := g.Client()
	secret := pawtest.Must(do(t, client, create())).GetSecret()
	var releases []func()
	for _, address := range g.Addresses {
		pawtest.Eventually(t, "the log is dropped", brakeAt(address).Compact)
		release := brakeAt(address).Hold()
		defer release()
		releases = append(releases, release)
	}
	for i, release := range releases {
		release()
		g.Stop(i)
		g.Start(i)
		g.AwaitReady()
	}
	if record, err := do(t, client, &enclavev1.Command{RunId: run}); err != nil || !bytes.Equal(record.GetSecret(), secret) {
		t.Errorf("got %v, %v", record, err)
	}
}

func TestLosingAMajorityLosesTheKeysAndFormsANewGroup(t *testing.T) {
	t.Parallel()
	g := keepertest.Start(t, 3)
	client := g.Client()
	pawtest.Must(do(t, client, create()))
	g.Stop(0, 1)
	// The one that is left must not answer alone, since it may have missed a release.
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	_, err := client.Do(ctx, &enclavev1.Command{RunId: run})
	pawtest.WantError(t, err, "no keeper leads a majority")

	g.Start(0, 1)
	if _, err := do(t, client, &enclavev1.Command{RunId: run}); !errors.Is(err, keeper.ErrUnknown) {
		t.Errorf("got %v", err)
	}
	g.AwaitReady()
	pawtest.Must(do(t, client, create()))
}

// impostor trusts any peer, and shows what evidence it likes.
type impostor struct {
	attest.Platform
	quote func([sha256.Size]byte) (*attestv1.Evidence, error)
}

func (i impostor) Quote(data [sha256.Size]byte) (*attestv1.Evidence, error) { return i.quote(data) }

func TestOnlyAnEnclaveLikeTheKeepersGetsAKey(t *testing.T) {
	t.Parallel()
	g := keepertest.Start(t, 3)
	pawtest.Must(do(t, g.Client(), create()))
	stranger := pawtest.Must(simulated.New())
	for name, quote := range map[string]func([sha256.Size]byte) (*attestv1.Evidence, error){
		"another platform":    stranger.Quote,
		"another measurement": g.Platform.(*simulated.Platform).Measuring([sha256.Size]byte{1}).Quote,
		"another's quote":     func([sha256.Size]byte) (*attestv1.Evidence, error) { return g.Platform.Quote([sha256.Size]byte{}) },
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		record, err := pawtest.Must(group.NewClient(impostor{g.Platform, quote}, g.Addresses)).Do(ctx, &enclavev1.Command{RunId: run})
		if cancel(); err == nil || record != nil {
			t.Errorf("%s got %v", name, record)
		}
	}
	// Nor does an enclave give a secret to keepers that it cannot verify.
	_, err := pawtest.Must(group.NewClient(stranger, g.Addresses)).Survey(t.Context())
	pawtest.WantError(t, err, "not an enclave like this one")
}

// patient is a way to the keepers that outlasts any election.
type patient struct {
	keeper.Keeper
	t *testing.T
}

func (p patient) Do(_ context.Context, c *enclavev1.Command) (*enclavev1.Record, error) {
	return do(p.t, p.Keeper, c)
}

func TestTwoCopiesOfAnEnclaveShareOneCountOfReleases(t *testing.T) {
	t.Parallel()
	g := keepertest.Start(t, 3)
	p := pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Shape: &planv1.Shape{DomainSize: 50, MaxKeys: 1},
		Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: 1, Delta: 1e-8, Releases: 2, LastShare: 0.5}}))
	copies := []*enclave.Enclave{enclave.New(g.Platform, patient{g.Client(), t}), enclave.New(g.Platform, patient{g.Client(), t})}
	var sessions [][]byte
	for _, e := range copies {
		sessions = append(sessions, pawtest.Must(e.Load(t.Context(), &enclavev1.LoadRequest{Plan: p.Bytes, Create: true})).GetSession())
	}
	opened := map[string]bool{}
	for range 4 {
		var draws [][]byte
		for i, e := range copies {
			res, _ := e.SealRelease(t.Context(), &enclavev1.SealReleaseRequest{Session: sessions[i]}) // refused once both are spent
			draws = append(draws, res.GetSealed())
		}
		results := make(chan []byte)
		for i, e := range copies {
			go func() {
				res, _ := e.OpenRelease(t.Context(), &enclavev1.OpenReleaseRequest{Sealed: draws[i]}) // one of the two loses
				results <- res.GetHistogram()
			}()
		}
		for range copies {
			opened[string(<-results)] = true
		}
	}
	if delete(opened, ""); len(opened) != 2 {
		t.Errorf("a plan of 2 releases gave %d", len(opened))
	}
}

func TestAGroupHasThreeOrFiveAddresses(t *testing.T) {
	for _, addresses := range [][]string{{"a:1"}, {"a:1", "b:1"}, {"a:1", "a:1", "b:1", "c:1"}, slices.Repeat([]string{"a:1"}, 3)} {
		k := &group.Keeper{Platform: pawtest.Must(simulated.New()), Addresses: addresses, Log: slog.New(slog.DiscardHandler)}
		pawtest.WantError(t, k.Serve(t.Context()), "3 or 5 keepers")
	}
}

func TestTheGroupForgetsARun(t *testing.T) {
	t.Parallel()
	client := keepertest.Start(t, 3).Client()
	secret := pawtest.Must(do(t, client, create())).GetSecret()
	_, _ = do(t, client, &enclavev1.Command{RunId: run, Change: &enclavev1.Command_Erase_{Erase: &enclavev1.Command_Erase{Forget: true}}}) // a retry finds no record
	_, err := do(t, client, &enclavev1.Command{RunId: run})
	pawtest.WantError(t, err, "no keys")
	if again := pawtest.Must(do(t, client, create())).GetSecret(); len(again) == 0 || bytes.Equal(again, secret) {
		t.Error("the run did not get a new secret")
	}
}
