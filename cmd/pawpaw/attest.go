package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/evidence"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const collateralUsage = "the `source` of SGX collateral: the URL of a PCCS, a JSON file or a directory"

func newAttest() *cobra.Command {
	return group("attest", "Check SGX quotes, and say which enclaves devices trust", newAttestVerify(), newAttestMeasure(), newAttestFetch(), newAttestRelay())
}

func verifiedTable(v *evidence.Verified) *render.Table {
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

func newAttestVerify() *cobra.Command {
	var o evidence.Check
	var at string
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
	cmd.Flags().StringVar(&o.Quote, "quote", "", "the quote's `file`"+required)
	cmd.Flags().StringVar(&o.Collateral, "collateral", "", collateralUsage+required)
	cmd.Flags().StringVar(&at, "at", "", "the `time` to verify at: a date, RFC 3339 or Unix seconds (default now)")
	cmd.Flags().StringVar(&o.Policy, "policy", "", "also judge by the trust policy in this `file`, which may be a device.json")
	cmd.Flags().BoolVar(&o.Waive, "waive-revocation", false, "go on if the collateral has no revocation lists, which no device does")
	f := addFormat(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if o.At, err = parseAt(at); err != nil {
			return err
		}
		v, refusal := evidence.Verify(cmd.Context(), o)
		if v == nil {
			return refusal
		}
		return errors.Join(write(cmd, *f, verifiedTable(v), v), refusal)
	}
	return cmd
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
