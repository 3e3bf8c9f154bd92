package main

import (
	"bytes"
	"crypto/sha256"
	"debug/elf"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sigstruct"
	"github.com/pawpaw-fa/pawpaw/trust"
)

const maxProgramBytes = 256 << 20

// measured is what `attest measure` prints. An unsigned program has only a hash.
type measured struct {
	SHA256      string `json:"sha256"`
	Measurement string `json:"measurement,omitempty"`
	Signer      string `json:"signer,omitempty"`
	From        string `json:"readFrom,omitempty"`
	Debug       bool   `json:"debug"`
}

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
		m, err := measure(args[0])
		if err != nil {
			return err
		}
		if err := write(cmd, *f, facts("SHA-256", m.SHA256, "measurement", m.Measurement, "signer", m.Signer, "read from", m.From), m); err != nil {
			return err
		}
		var unfit error
		if m.Measurement == "" {
			unfit = fmt.Errorf("%s: %w", args[0], sigstruct.ErrUnsigned)
		} else if m.Debug {
			unfit = fmt.Errorf("%s: %w", args[0], sgx.ErrDebug)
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
		if err := policy.Check(); err != nil {
			return err
		}
		return configfile.Write(out, policyFile{Version: configfile.Version, Trust: policy})
	}
	return cmd
}

func measure(path string) (measured, error) {
	content, err := readFile(path, maxProgramBytes)
	if err != nil {
		return measured{}, err
	} else if len(content) > maxProgramBytes {
		return measured{}, fmt.Errorf("%s is too large to be an enclave", path)
	}
	m := measured{SHA256: fmt.Sprintf("%x", sha256.Sum256(content))}
	var s sigstruct.Signed
	if bytes.HasPrefix(content, []byte(elf.ELFMAG)) {
		if s, err = sigstruct.Read(content); errors.Is(err, sigstruct.ErrUnsigned) {
			return m, nil
		} else if err != nil {
			return m, fmt.Errorf("%s: %w", path, err)
		}
		m.From = "the program's SIGSTRUCT, on the word of whoever signed it"
	} else {
		q, err := sgx.Parse(sgx.Unwrap(content))
		if err != nil {
			return m, fmt.Errorf("%s is neither a Linux program nor a quote: %w", path, err)
		}
		s = sigstruct.Signed{Measurement: q.Measurement(), Signer: q.Signer(), Debug: q.Debug()}
		m.From = "a quote, not verified; it does not show what source the enclave has"
	}
	m.Measurement, m.Signer, m.Debug = hex.EncodeToString(s.Measurement), hex.EncodeToString(s.Signer), s.Debug
	return m, nil
}
