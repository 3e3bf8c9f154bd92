package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/evidence"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/trust"
)

func newAttestMeasure() *cobra.Command {
	var out string
	var also []string
	policy := trust.Policy{SGX: &trust.SGX{}}
	cmd := &cobra.Command{
		Use:   "measure FILE",
		Short: "Print an enclave's measurement, and write a trust policy for it",
		Long: `Prints a file's SHA-256, and the measurement that it states.

FILE is a program that ego sign has measured, or a quote. This command computes
no measurement and checks no signature, so to audit an enclave, give it a
program that you built and signed yourself.`,
		Example: "  pawpaw attest measure out/pawpaw-enclave --write-policy trust.json",
		Args:    takes("FILE"),
	}
	flags := cmd.Flags()
	flags.StringVar(&out, "write-policy", "", "write a trust policy that accepts the measurement to this `file`")
	flags.StringSliceVar(&also, "also", nil, "other `measurements` to accept, as during an upgrade")
	flags.StringSliceVar(&policy.SGX.TCBStatuses, "tcb-status", nil, "`statuses` to accept as well as UpToDate")
	flags.StringSliceVar(&policy.SGX.Advisories, "advisory", nil, "the only `advisories` that a platform may have")
	flags.Uint32Var(&policy.SGX.MinEvaluation, "min-evaluation", 0, "the least TCB evaluation `number` to accept")
	flags.BoolVar(&policy.PostQuantum, "post-quantum", false, "require the ML-KEM-768 and X25519 hybrid")
	f := addFormat(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		m, err := evidence.Measure(args[0])
		if err != nil {
			return err
		}
		if err := write(cmd, *f, facts("SHA-256", m.SHA256, "measurement", m.Measurement, "signer", m.Signer, "read from", m.From), m); err != nil {
			return err
		}
		unfit := m.Unfit()
		if unfit != nil {
			unfit = fmt.Errorf("%s: %w", args[0], unfit)
		}
		switch {
		case out == "" && unfit != nil:
			warn(cmd, unfit.Error())
			return nil
		case out == "":
			return nil
		case unfit != nil:
			return hint.With(unfit, "no policy was written; deploy/sgx/build makes a program that devices can trust")
		}
		policy.SGX.Measurements = slices.Concat([]string{m.Measurement}, also)
		return evidence.WritePolicy(out, policy)
	}
	return cmd
}
