package sgx_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

var inJuly2025 = sgx.Options{At: time.Date(2025, time.July, 1, 0, 0, 0, 0, time.UTC)}

// realQuote returns a quote from real hardware: "a" is from Phala's dcap-qvl, and "b" from oasis-core.
func realQuote(t testing.TB, name, collateralFile string) ([]byte, *attestv1.Collateral) {
	dir := pawtest.Testdata(t, "sgx/"+name)
	return pawtest.Must(os.ReadFile(dir + "/quote.bin")), pawtest.Must(collateral.Read(dir + "/" + collateralFile))
}

func verify(quote []byte, c *attestv1.Collateral, o sgx.Options) (*sgx.Verdict, error) {
	q, err := sgx.Parse(quote)
	if err != nil {
		return nil, err
	}
	return q.Verify(c, o)
}

func TestARealQuoteVerifies(t *testing.T) {
	const measurement = "33d8736db756ed4997e04ba358d27833188f1932ff7b1d156904d3f560452fbb"
	quote, c := realQuote(t, "a", "collateral.json")
	v, err := verify(quote, c, inJuly2025)
	pawtest.OK(t, err)
	q := pawtest.Must(sgx.Parse(quote))
	if hex.EncodeToString(q.Measurement()) != measurement || string(bytes.TrimRight(q.Data(), "\x00")) != "Hello, world!" || q.Debug() {
		t.Errorf("got the measurement %x and the data %q", q.Measurement(), q.Data())
	}
	if v.Status != "ConfigurationAndSWHardeningNeeded" || !slices.Equal(v.Advisories, []string{"INTEL-SA-00289", "INTEL-SA-00615"}) {
		t.Errorf("got %+v", v)
	}

	policy := trust.SGX{Measurements: []string{measurement}}
	pawtest.WantError(t, sgx.Judge(policy, q, v), "TCB status ConfigurationAndSWHardeningNeeded", "INTEL-SA-00615", "can have is SWHardeningNeeded")
	policy.TCBStatuses = []string{v.Status}
	pawtest.OK(t, sgx.Judge(policy, q, v))
	for at, want := range map[time.Time]string{v.From.Add(-time.Second): "not valid until 2025-06-19", v.Until: "expired at 2025-07-19"} {
		_, err := verify(quote, c, sgx.Options{At: at})
		pawtest.WantError(t, err, want)
	}
}

func TestARealQuoteWithoutRevocationListsNeedsAWaiver(t *testing.T) {
	quote, c := realQuote(t, "b", "")
	o := sgx.Options{At: time.Unix(1671497404, 0)}
	if _, err := verify(quote, c, o); !errors.Is(err, sgx.ErrNoList) {
		t.Errorf("got %v", err)
	}
	o.WaiveMissingLists = true
	_, err := verify(quote, c, o)
	pawtest.OK(t, err)
	q := pawtest.Must(sgx.Parse(quote))
	if hex.EncodeToString(q.Measurement()) != "68823bc62f409ee33a32ea270cfe45d4b19a6fb3c8570d7bc186cbe062398e8f" ||
		hex.EncodeToString(q.Signer()) != "9affcfae47b848ec2caf1c49b4b283531e1cc425f93582b36806e52a43d78d1a" {
		t.Errorf("got the measurement %x and the signer %x", q.Measurement(), q.Signer())
	}
	_, others := realQuote(t, "a", "collateral.json")
	_, err = verify(quote, others, inJuly2025)
	pawtest.WantError(t, err, "another platform")
}

func TestAChangeToAnyByteOfARealQuoteIsRefused(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	t.Parallel()
	quote, c := realQuote(t, "a", "collateral.json")
	good := pawtest.Must(sgx.Parse(quote))
	for i := range quote {
		quote[i] ^= 1 << (i % 8)
		// PEM has a few bytes that nobody signs, and that leave the certificates as they were.
		q, err := sgx.Parse(quote)
		if err == nil && (i < bytes.Index(quote, []byte("BEGIN")) || !q.PCK.Equal(good.PCK) || !q.Authority.Equal(good.Authority) || !q.Root.Equal(good.Root)) {
			if _, err := q.Verify(c, inJuly2025); err == nil {
				t.Errorf("a change to byte %d passes", i)
			}
		}
		quote[i] ^= 1 << (i % 8)
	}

	tcb, qe := c.GetTcbInfo(), c.GetQeIdentity()
	for part, b := range [][]byte{tcb.Body, tcb.Signature, tcb.Signer, qe.Body, qe.Signature, qe.Signer, c.RootCrl, c.PckCrl} {
		// One signature covers a whole body, so a sample of its bytes is enough.
		for i := 0; i < len(b); i += 1 + len(b)/1000*10 {
			b[i] ^= 1 << (i % 8)
			if _, err := good.CheckCollateral(c, inJuly2025.At); err == nil {
				t.Errorf("a change to byte %d of the collateral's part %d passes", i, part)
			}
			b[i] ^= 1 << (i % 8)
		}
	}
	_, err := verify(quote, c, inJuly2025)
	pawtest.OK(t, err)
}

func BenchmarkVerify(b *testing.B) {
	quote, c := realQuote(b, "a", "collateral.json")
	for b.Loop() {
		pawtest.Must(verify(quote, c, inJuly2025))
	}
}
