package publisher

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	cosignature "github.com/transparency-dev/formats/note"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func wantOne(t *testing.T, warnings []string, part string) {
	t.Helper()
	if len(warnings) != 1 || !strings.Contains(warnings[0], part) {
		t.Errorf("the warnings are %q, want one with %q", warnings, part)
	}
}

func TestPinsThatBrowsersRefuseAreNamed(t *testing.T) {
	o := newOffice(t)
	pin := func(changes device.Publisher) []string {
		return pawtest.Must(Pin(firstServer(), filepath.Join(o.keys, PublicFile), changes)).PinWarnings()
	}
	_, key, err := cosignature.GenerateMLDSAKey("quantum.example")
	pawtest.OK(t, err)
	wantOne(t, pin(device.Publisher{Witnesses: append([]string{key}, o.Publisher.Witnesses...)}), `"quantum.example": its key is ML-DSA`)
	wantOne(t, pin(device.Publisher{Witnesses: o.Publisher.Witnesses, Mirror: "https://m.example/a b"}), `"https://m.example/a b": it has a space`)
	if got := o.PinWarnings(); len(got) > 0 {
		t.Errorf("a plain app has the warnings %q", got)
	}
}

func TestAnAddressThatBrowsersRefuseIsSignedOnlyIfDevicesHaveIt(t *testing.T) {
	const odd = "https://127.1"
	_, err := newDesk(t).try(Request{Period: statement.Period{Addresses: []string{"https://b.example", odd}}})
	pawtest.WantError(t, err, `"https://127.1"`, "IPv4", "hint: ")

	o := newOffice(t)
	o.Address = odd
	wantOne(t, AddressWarnings(o.issue(Request{}).Statement), "all of statement 1")
	// A later release does not have it, but must keep it until the move.
	o.Address = "https://b.example"
	o.issue(Request{Period: statement.Period{Addresses: []string{o.Address}}})
	wantOne(t, o.ProofWarnings(pawtest.Must(os.ReadFile(filepath.Join(o.log, ProofFile)))), `all of statement 2 for the address "https://127.1"`)
}
