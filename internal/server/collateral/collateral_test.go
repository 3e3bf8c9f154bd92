package collateral_test

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

var (
	authority = sgxtest.NewAuthority()
	quote     = authority.NewMachine().Quote(nil)
)

func newCache(clock *pawtest.Clock, locations ...string) *collateral.Cache {
	return pawtest.Must(collateral.NewCache(locations, clock.Now, slog.New(slog.DiscardHandler)))
}

// left returns how long the cache's collateral has to run.
func left(t *testing.T, cache *collateral.Cache, clock *pawtest.Clock) time.Duration {
	t.Helper()
	c, err := cache.For(t.Context(), quote)
	pawtest.OK(t, err)
	return pawtest.Must(pawtest.Must(sgx.Parse(quote)).CheckCollateral(c, clock.Now())).Until.Sub(clock.Now())
}

func TestCollateralIsFetchedOnceAndRefreshedLongBeforeItExpires(t *testing.T) {
	const fresh = sgxtest.Lifetime - time.Hour
	clock := pawtest.NewClock()
	pccs := authority.StartPCCS(t, clock.Now)
	cache := newCache(clock, pccs.URL+"/sgx/certification/v4/")
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() { pawtest.Must(cache.For(t.Context(), quote)) })
	}
	wg.Wait()
	clock.Advance(59 * time.Minute)
	if left(t, cache, clock) != fresh-59*time.Minute || pccs.Requests.Load() != 1 {
		t.Errorf("the PCCS was asked %d times", pccs.Requests.Load())
	}
	clock.Advance(time.Minute)
	pawtest.Eventually(t, "the collateral is refreshed", func() bool { return left(t, cache, clock) == fresh })

	// An outage goes unnoticed until the collateral ends.
	pccs.Down.Store(true)
	clock.Advance(fresh - time.Second)
	if got := left(t, cache, clock); got != time.Second {
		t.Errorf("%s are left", got)
	}
	clock.Advance(time.Second)
	for range 10 {
		_, err := cache.For(t.Context(), quote)
		pawtest.WantError(t, err, "no valid collateral for FMSPC 00906ed50000", "status 503")
	}
	if n := pccs.Requests.Load(); n != 3 {
		t.Errorf("the PCCS was asked %d times", n)
	}
	pccs.Down.Store(false)
	clock.Advance(time.Minute)
	if got := left(t, cache, clock); got != fresh {
		t.Errorf("%s are left", got)
	}
}

func TestTheFirstSourceThatFitsIsUsed(t *testing.T) {
	clock, path := pawtest.NewClock(), filepath.Join(t.TempDir(), "collateral.json")
	save := func() {
		pawtest.OK(t, os.WriteFile(path, pawtest.Must(collateral.Marshal(authority.Collateral(clock.Now()))), 0o600))
	}
	save()
	junk := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") }))
	defer junk.Close()
	cache := newCache(clock, junk.URL, sgxtest.NewAuthority().StartPCCS(t, clock.Now).URL, path)
	if got := left(t, cache, clock); got != sgxtest.Lifetime {
		t.Errorf("%s are left", got)
	}
	clock.Advance(sgxtest.Lifetime)
	_, err := cache.For(t.Context(), quote)
	pawtest.WantError(t, err, "not JSON", "not signed by the authority", "expired")
	// A file is read again, so it can be replaced under a running server.
	clock.Advance(time.Minute)
	save()
	if got := left(t, cache, clock); got != sgxtest.Lifetime {
		t.Errorf("%s are left", got)
	}
}

func TestASourceThatServesOldCollateralIsPassedOver(t *testing.T) {
	const fresh = sgxtest.Lifetime - time.Hour
	clock := pawtest.NewClock()
	behind := func(age time.Duration) string {
		return authority.StartPCCS(t, func() time.Time { return clock.Now().Add(-age) }).URL
	}
	expired, expiring := behind(180*24*time.Hour), behind(fresh-time.Hour)
	_, err := newCache(clock, expired).For(t.Context(), quote)
	pawtest.WantError(t, err, expired+": the TCB info expired at", "hint: a cache can go on")
	if got := left(t, newCache(clock, expired, expiring, behind(0)), clock); got != fresh {
		t.Errorf("with a fresh source last, %s are left", got)
	}
	if got := left(t, newCache(clock, expiring, expired), clock); got != time.Hour {
		t.Errorf("with no fresh source, %s are left", got)
	}

	// One that goes back a week is not followed. It is asked again only once the refresh before has ended.
	served := pawtest.NewClock()
	pccs := authority.StartPCCS(t, served.Now)
	cache := newCache(clock, pccs.URL)
	until := clock.Now().Add(left(t, cache, clock))
	served.Advance(-7 * 24 * time.Hour)
	for asked := int64(2); asked <= 3; asked++ {
		pawtest.Eventually(t, "the source is asked again", func() bool {
			if clock.Advance(2 * time.Minute); !clock.Now().Add(left(t, cache, clock)).Equal(until) {
				t.Fatal("older collateral took the place of newer")
			}
			return pccs.Requests.Load() >= asked
		})
	}
}

func TestTheLogNamesAStatusThatDevicesRefuse(t *testing.T) {
	var log bytes.Buffer
	clock := pawtest.NewClock()
	cache := pawtest.Must(collateral.NewCache([]string{authority.StartPCCS(t, clock.Now).URL}, clock.Now, slog.New(slog.NewTextHandler(&log, nil))))
	pawtest.Must(cache.For(t.Context(), authority.NewMachine(sgxtest.SWHardeningNeeded).Quote(nil)))
	if !strings.Contains(log.String(), "devices refuse this platform") || !strings.Contains(log.String(), fmt.Sprintf("status=SWHardeningNeeded advisories=[TEST-SA-%d] bestPossible=UpToDate", sgxtest.SWHardeningNeeded)) {
		t.Errorf("the log has %q", log.String())
	}
}

func TestADirectoryOfIntelsResponses(t *testing.T) {
	dir, want := t.TempDir(), authority.Collateral(time.Now())
	response := func(name string, d *attestv1.SignedDocument) []byte {
		return fmt.Appendf(nil, "{%q: %s,\n\"signature\": \"%X\"}\n", name, d.GetBody(), d.GetSignature())
	}
	_, err := collateral.Open(dir)
	pawtest.WantError(t, err, "tcb_info_issuer_chain.pem")
	for name, content := range map[string][]byte{
		"tcb_info.json": response("tcbInfo", want.TcbInfo), "qe_identity.json": response("enclaveIdentity", want.QeIdentity),
		"tcb_info_issuer_chain.pem": authority.TCBSigner.PEM(),
		"root_ca.crl":               want.RootCrl, "pck.crl": pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: want.PckCrl}),
	} {
		pawtest.OK(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	if got := pawtest.Must(collateral.Read(dir)); !proto.Equal(got, want) {
		t.Errorf("got %v", got)
	}
	_, err = collateral.Open(filepath.Join(dir, "tcb_info.json"))
	pawtest.WantError(t, err, "is not SGX collateral")
	for _, address := range []string{"ftp://", "ftp://user:hidden@host", "https://user:hidden%@host", "https://user:hidden#@host", "https://host?key=hidden"} {
		_, err = collateral.Open(address)
		if pawtest.WantError(t, err, "not an http or https URL"); strings.Contains(err.Error(), "hidden") {
			t.Errorf("the error has a secret: %v", err)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add(pawtest.Must(collateral.Marshal(authority.Collateral(time.Now()))))
	f.Fuzz(func(t *testing.T, content []byte) {
		c, err := collateral.Unmarshal(content)
		if err != nil {
			return
		}
		if again, err := collateral.Unmarshal(pawtest.Must(collateral.Marshal(c))); err != nil || !proto.Equal(again, c) {
			t.Errorf("%v encodes back as %v: %v", c, again, err)
		}
	})
}
