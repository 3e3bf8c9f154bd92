package group_test

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"sync/atomic"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/group"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/keepertest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// switchboard returns an address whose first caller reaches one keeper and gets
// no answer to its request. Later callers reach another keeper.
func switchboard(t *testing.T, first, later string) string {
	listener := pawtest.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for target := first; ; target = later {
			caller, err := listener.Accept()
			if err != nil {
				return
			}
			if callee, err := new(net.Dialer).DialContext(t.Context(), "tcp", target); err == nil {
				go carry(caller, callee, target == first)
			}
		}
	}()
	return listener.Addr().String()
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(b []byte) (int, error) { return f(b) }

// carry needs no key to lose an answer: in TLS 1.3 that is whatever follows the caller's second turn.
func carry(caller, callee net.Conn, loseAnswer bool) {
	var greeted, asked atomic.Bool
	go func() {
		_, _ = io.Copy(writerFunc(func(b []byte) (int, error) { asked.Store(greeted.Load()); return callee.Write(b) }), caller)
		_ = callee.Close()
	}()
	_, _ = io.Copy(writerFunc(func(b []byte) (int, error) {
		if greeted.Store(true); loseAnswer && asked.Load() {
			return 0, io.ErrClosedPipe
		}
		return caller.Write(b)
	}), callee)
	_ = caller.Close()
}

// Each group counts releases for itself, so two with one secret would double a run's ε.
func TestARetriedCreateDoesNotGiveTwoGroupsOneSecret(t *testing.T) {
	t.Parallel()
	a := keepertest.Start(t, 3)
	b := keepertest.StartOn(t, 3, a.Platform)
	var secrets [2][]byte
	pawtest.Eventually(t, "one create has reached both groups", func() bool {
		var addresses []string
		for i := range a.Addresses {
			addresses = append(addresses, switchboard(t, a.Addresses[i], b.Addresses[i]))
		}
		p := pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Recipe: []byte(rand.Text()), Shape: &planv1.Shape{DomainSize: 1, MaxKeys: 1},
			Privacy: &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: 1, LastShare: 1}}))
		e := enclave.New(a.Platform, pawtest.Must(group.NewClient(a.Platform, addresses)))
		_, _ = e.Load(t.Context(), &enclavev1.LoadRequest{Plan: p.Bytes, Create: true}) // an election can get in the way
		for i, g := range []*keepertest.Group{a, b} {
			record, _ := do(t, g.Client(), &enclavev1.Command{RunId: p.ID[:]})
			secrets[i] = record.GetSecret()
		}
		return secrets[0] != nil && secrets[1] != nil
	})
	if bytes.Equal(secrets[0], secrets[1]) {
		t.Error("both groups hold the run's secret")
	}
}
