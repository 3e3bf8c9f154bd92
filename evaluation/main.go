// Evaluation repeats the experiments of the PAPAYA paper's section 5 and appendix
// on generated devices, and sets the noise beside that of Google's dpagg. It prints tables of the
// figures, and writes them, every curve as JSON, and the plots to a folder. docs/accuracy.md explains them.
//
//	go run ./evaluation [-devices 1000000] [-seed 1] [-out evaluation/out]
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
)

// With fewer devices an hour has too few rows to measure. Each million takes about 500 MB.
const minDevices, maxDevices = 1000, 20_000_000

type options struct {
	devices, draws int
	seed           uint64
	out            string
}

func main() {
	// The encoders make much short-lived garbage beside a small heap.
	debug.SetGCPercent(200)
	// The noise library has put its own flags in the global set.
	flags := flag.NewFlagSet("evaluation", flag.ExitOnError)
	var o options
	flags.IntVar(&o.devices, "devices", 1_000_000, "how many devices to generate")
	flags.Uint64Var(&o.seed, "seed", 1, "the same seed gives the same devices; the noise is always fresh")
	flags.IntVar(&o.draws, "draws", 20, "how many times to draw the noise of each percentile; the comparison with dpagg draws up to 1,000 times as often")
	flags.StringVar(&o.out, "out", filepath.Join("evaluation", "out"), "the `folder` for the figures and plots")
	if err := flags.Parse(os.Args[1:]); err != nil || flags.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "evaluation: unexpected argument %q\n", flags.Arg(0))
		flags.Usage()
		os.Exit(2)
	}
	if err := run(o, os.Stdout, os.Stderr); err != nil {
		fmt.Fprintln(os.Stderr, "evaluation:", err)
		os.Exit(1)
	}
}

func run(o options, stdout, stderr io.Writer) error {
	switch {
	case o.devices < minDevices || o.devices > maxDevices:
		return fmt.Errorf("-devices is %d, and must be from %d to %d", o.devices, minDevices, maxDevices)
	case o.draws < 1:
		return fmt.Errorf("-draws is %d, and must be at least 1", o.draws)
	}
	// Before the work, so that a bad folder costs no minutes.
	if err := os.MkdirAll(o.out, 0o777); err != nil {
		return fmt.Errorf("making the -out folder: %w", err)
	}
	f, err := measure(generate(o.devices, o.seed, stderr), o.draws, stderr)
	if err != nil {
		return err
	}
	tables := f.markdown()
	fmt.Fprint(stdout, tables)
	curves, err := json.Marshal(f)
	if err != nil {
		return err
	}
	err = errors.Join(
		os.WriteFile(filepath.Join(o.out, "figures.md"), []byte(tables), 0o666),
		os.WriteFile(filepath.Join(o.out, "figures.json"), curves, 0o666),
		f.draw(o.out))
	if err == nil {
		fmt.Fprintln(stderr, "The figures and plots are in", o.out)
	}
	return err
}
