// Generate writes the made-up data that the examples run on, as one CSV file for each table.
//
//	go run ./generate [-devices 20000] [-seed 1] DIR
package main

import (
	"flag"
	"fmt"
	"os"

	"github.com/pawpaw-fa/pawpaw/examples/internal/sample"
)

// maxDevices keeps the rows within a few gigabytes of memory.
const maxDevices = 1_000_000

func main() {
	devices := flag.Int("devices", 20_000, fmt.Sprint("how many devices to make up, from 1 to ", maxDevices))
	seed := flag.Uint64("seed", 1, "the same seed gives the same data")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: generate [-devices N] [-seed N] DIR")
		flag.PrintDefaults()
	}
	flag.Parse()
	if flag.NArg() != 1 || *devices < 1 || *devices > maxDevices {
		flag.Usage()
		os.Exit(2)
	}
	if err := sample.New(*seed, *devices).Write(flag.Arg(0)); err != nil {
		fmt.Fprintln(os.Stderr, "generate:", err)
		os.Exit(1)
	}
}
