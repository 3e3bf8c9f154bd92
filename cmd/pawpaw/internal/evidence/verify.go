package evidence

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// Check says what to verify.
type Check struct {
	// Quote is a file, and Collateral a source. Policy is a file, or empty.
	Quote, Collateral, Policy string
	At                        time.Time
	// Waive goes on without revocation lists.
	Waive bool
}

// Verified is what an authentic quote says.
type Verified struct {
	Platform    string    `json:"platform"`
	Measurement string    `json:"measurement"`
	Signer      string    `json:"signer"`
	Product     uint16    `json:"product"`
	Version     uint16    `json:"securityVersion"`
	Debug       bool      `json:"debug"`
	ReportData  string    `json:"reportData"`
	FMSPC       string    `json:"fmspc"`
	TCBStatus   string    `json:"tcbStatus"`
	Advisories  []string  `json:"advisories"`
	Evaluation  uint32    `json:"tcbEvaluation"`
	ValidUntil  time.Time `json:"validUntil"`
	Revocation  string    `json:"revocation"`
	Policy      string    `json:"policy"`
}

// Verify returns the facts of an authentic quote, even one that it refuses.
func Verify(ctx context.Context, o Check) (*Verified, error) {
	var policy trust.SGX
	if o.Policy != "" {
		whole, err := ReadPolicy(o.Policy)
		if err != nil {
			return nil, err
		} else if whole.SGX == nil {
			return nil, fmt.Errorf("the trust policy in %s does not accept SGX", o.Policy)
		}
		policy = *whole.SGX
	}
	content, err := userfile.Read(o.Quote, 2*sgx.MaxQuoteBytes)
	if err != nil {
		return nil, err
	}
	q, err := sgx.Parse(sgx.Unwrap(content))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", o.Quote, err)
	}
	source, err := collateral.Open(o.Collateral)
	if err != nil {
		return nil, userfile.Explain(err)
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	c, err := source(ctx, q)
	if err != nil {
		return nil, err
	}
	options := sgx.OptionsUnder(policy, o.At)
	options.WaiveMissingLists = o.Waive
	verdict, err := q.Verify(c, options)
	if errors.Is(err, sgx.ErrNoList) {
		return nil, hint.With(err, "add the lists, or go on without them by --waive-revocation")
	} else if err != nil {
		return nil, fmt.Errorf("the quote does not verify at %s: %w", options.At.UTC().Format(time.RFC3339), err)
	}

	v := &Verified{
		Platform: sgx.NameUnder(policy), Measurement: hex.EncodeToString(q.Measurement()), Signer: hex.EncodeToString(q.Signer()),
		Product: q.Product(), Version: q.Version(), Debug: q.Debug(), ReportData: hex.EncodeToString(q.Data()), FMSPC: hex.EncodeToString(q.FMSPC),
		TCBStatus: verdict.Status, Advisories: append([]string{}, verdict.Advisories...), Evaluation: verdict.Evaluation,
		ValidUntil: verdict.Until.UTC(), Revocation: "checked", Policy: "none given",
	}
	if len(c.GetRootCrl()) == 0 || len(c.GetPckCrl()) == 0 {
		v.Revocation = "waived"
	}
	switch {
	case o.Policy != "":
		v.Policy = "accepts"
		if err = sgx.Judge(policy, q, verdict); err != nil {
			v.Policy = "refuses"
		}
	case q.Debug():
		err = sgx.ErrDebug
	}
	return v, err
}
