package main

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/trust"
)

const collateralUsage = "the `source` of SGX collateral: the URL of a PCCS, a JSON file or a directory"

func newAttest() *cobra.Command {
	return group("attest", "Check SGX quotes, and say which enclaves devices trust", newAttestVerify(), newAttestMeasure(), newAttestFetch(), newAttestRelay())
}

// policyFile is the part of a device.json that says what is trusted.
type policyFile struct {
	Version int          `json:"version"`
	Trust   trust.Policy `json:"trust"`
}

// readPolicy takes a policyFile, or a whole device.json.
func readPolicy(path string) (trust.Policy, error) {
	content, err := readFile(path, 1<<20)
	if err != nil {
		return trust.Policy{}, err
	}
	server, err := configfile.Parse[device.Server](content)
	if err = cmp.Or(err, server.Trust.Check()); err == nil && server.Trust.SGX == nil && server.Trust.Simulated == nil {
		err = errors.New("it trusts no platform")
	}
	if err != nil {
		return trust.Policy{}, hint.With(fmt.Errorf("%s is not a usable trust policy: %w", path, err), "`pawpaw attest measure --write-policy` writes one")
	}
	return server.Trust, nil
}

// verified is what `attest verify` prints.
type verified struct {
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

func (v verified) table() *render.Table {
	return facts(
		"platform", render.Platform(v.Platform), "measurement", v.Measurement, "signer", v.Signer,
		"product", fmt.Sprint(v.Product), "security version", fmt.Sprint(v.Version), "debug", fmt.Sprint(v.Debug),
		"report data", v.ReportData, "FMSPC", v.FMSPC, "TCB status", v.TCBStatus, "advisories", cmp.Or(strings.Join(v.Advisories, " "), "none"),
		"TCB evaluation", fmt.Sprint(v.Evaluation), "valid until", v.ValidUntil.Format(time.RFC3339), "revocation", v.Revocation, "policy", v.Policy)
}

// facts takes names and values in turn, and leaves out those with no value.
func facts(pairs ...string) *render.Table {
	table := &render.Table{Columns: []string{"field", "value"}}
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			table.Add(value.Text(pairs[i]), value.Text(pairs[i+1]))
		}
	}
	return table
}

type verifyFlags struct {
	quote, collateral, at, policy string
	waive                         bool
}

func newAttestVerify() *cobra.Command {
	var o verifyFlags
	cmd := &cobra.Command{
		Use:   "verify --quote FILE --collateral FILE",
		Short: "Check an SGX quote, and print what it says",
		Long: `Checks that a quote comes from a real, unrevoked SGX processor, by collateral
that is valid at --at. It exits 0 if so, unless the enclave is in debug mode.

Any program can get such a quote, on unpatched hardware too. With --policy it
also judges the measurement and the TCB status, as a device does.`,
		Example: "  pawpaw attest verify --quote quote.bin --collateral collateral.json --policy device.json",
		Args:    takes(),
	}
	cmd.Flags().StringVar(&o.quote, "quote", "", "the quote's `file`"+required)
	cmd.Flags().StringVar(&o.collateral, "collateral", "", collateralUsage+required)
	cmd.Flags().StringVar(&o.at, "at", "", "the `time` to verify at: a date, RFC 3339 or Unix seconds (default now)")
	cmd.Flags().StringVar(&o.policy, "policy", "", "also judge by the trust policy in this `file`, which may be a device.json")
	cmd.Flags().BoolVar(&o.waive, "waive-revocation", false, "go on if the collateral has no revocation lists, which no device does")
	f := addFormat(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		v, refusal := o.verify(cmd.Context())
		if v == nil {
			return refusal
		}
		return errors.Join(write(cmd, *f, v.table(), v), refusal)
	}
	return cmd
}

// verify returns the facts of an authentic quote, even one that it refuses.
func (o verifyFlags) verify(ctx context.Context) (*verified, error) {
	at, err := parseAt(o.at)
	if err != nil {
		return nil, err
	}
	var policy trust.SGX
	if o.policy != "" {
		whole, err := readPolicy(o.policy)
		if err != nil {
			return nil, err
		} else if whole.SGX == nil {
			return nil, fmt.Errorf("the trust policy in %s does not accept SGX", o.policy)
		}
		policy = *whole.SGX
	}
	content, err := readFile(o.quote, 2*sgx.MaxQuoteBytes)
	if err != nil {
		return nil, err
	}
	q, err := sgx.Parse(sgx.Unwrap(content))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", o.quote, err)
	}
	source, err := collateral.Open(o.collateral)
	if err != nil {
		return nil, explainOpen(err)
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	c, err := source(ctx, q)
	if err != nil {
		return nil, err
	}
	options := sgx.OptionsUnder(policy, at)
	options.WaiveMissingLists = o.waive
	verdict, err := q.Verify(c, options)
	if errors.Is(err, sgx.ErrNoList) {
		return nil, hint.With(err, "add the lists, or go on without them by --waive-revocation")
	} else if err != nil {
		return nil, fmt.Errorf("the quote does not verify at %s: %w", options.At.UTC().Format(time.RFC3339), err)
	}

	v := &verified{
		Platform: sgx.NameUnder(policy), Measurement: hex.EncodeToString(q.Measurement()), Signer: hex.EncodeToString(q.Signer()),
		Product: q.Product(), Version: q.Version(), Debug: q.Debug(), ReportData: hex.EncodeToString(q.Data()), FMSPC: hex.EncodeToString(q.FMSPC),
		TCBStatus: verdict.Status, Advisories: append([]string{}, verdict.Advisories...), Evaluation: verdict.Evaluation,
		ValidUntil: verdict.Until.UTC(), Revocation: "checked", Policy: "none given",
	}
	if len(c.GetRootCrl()) == 0 || len(c.GetPckCrl()) == 0 {
		v.Revocation = "waived"
	}
	switch {
	case o.policy != "":
		v.Policy = "accepts"
		if err = sgx.Judge(policy, q, verdict); err != nil {
			v.Policy = "refuses"
		}
	case q.Debug():
		err = sgx.ErrDebug
	}
	return v, err
}

func parseAt(text string) (time.Time, error) {
	if text == "" {
		return time.Now(), nil
	}
	if seconds, err := strconv.ParseUint(text, 10, 36); err == nil {
		return time.Unix(int64(seconds), 0), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if at, err := time.Parse(layout, text); err == nil {
			return at, nil
		}
	}
	return time.Time{}, hint.With(fmt.Errorf("--at cannot be %q", text), "write it as 2025-07-01, 2025-07-01T12:00:00Z or Unix seconds")
}
