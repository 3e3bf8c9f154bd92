// Command pawpaw-enclave is the measured program: an aggregator behind a socket, or a keeper.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

const usage = `pawpaw-enclave opens, sums, noises and releases reports for a Pawpaw server.

It runs on the simulated platform, which protects nothing from this machine's owner.

One machine, with the keeper inside the enclave:
  pawpaw-enclave --dir enclave &
  pawpaw serve --dir server --enclave unix:enclave/enclave.sock

A cluster, with three keepers and an enclave beside each aggregator:
  pawpaw-enclave --role keeper --platform-key key --keepers a:7430,b:7430,c:7430 --listen :7430
  pawpaw-enclave --platform-key key --keepers a:7430,b:7430,c:7430 --listen unix:enclave.sock

Flags:
`

type options struct {
	role, dir, listen, platformKey, health string
	keepers                                []string
	log                                    *slog.Logger
}

func main() {
	o := options{log: slog.New(slog.NewTextHandler(os.Stderr, nil))}
	// A set of its own, because a dependency fills the global one.
	flags := flag.NewFlagSet("pawpaw-enclave", flag.ExitOnError)
	flags.StringVar(&o.role, "role", "aggregator", "aggregator or keeper")
	flags.StringVar(&o.dir, "dir", "", "`directory` for the platform key and the sealed state of a keeper inside the enclave")
	flags.StringVar(&o.listen, "listen", "", "for an aggregator, unix:PATH or HOST:PORT on loopback (default unix:DIR/enclave.sock); for a keeper, HOST:PORT")
	flags.Func("keepers", "the `addresses` of a group of 3 or 5 keepers, with commas between", func(list string) error {
		o.keepers = strings.Split(strings.ReplaceAll(list, " ", ""), ",")
		return nil
	})
	flags.StringVar(&o.platformKey, "platform-key", "", "the simulated platform's key `file`, which all of a cluster's enclaves share; it is made if need be")
	flags.StringVar(&o.health, "health", "", "answer a keeper's /healthz and /readyz at this `HOST:PORT`")
	flags.Usage = func() {
		fmt.Fprint(os.Stderr, usage)
		flags.PrintDefaults()
	}
	_ = flags.Parse(os.Args[1:]) // exits on an error
	if err := o.check(flags.Args()); err != nil {
		fmt.Fprintf(os.Stderr, "pawpaw-enclave: %v\nhint: see `pawpaw-enclave --help`\n", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	run := o.runAggregator
	if o.role == "keeper" {
		run = o.runKeeper
	}
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "pawpaw-enclave:", err)
		os.Exit(1)
	}
}

func (o options) check(args []string) error {
	switch grouped := o.keepers != nil; {
	case len(args) > 0:
		return fmt.Errorf("unexpected argument %q", args[0])
	case o.role != "aggregator" && o.role != "keeper":
		return fmt.Errorf("--role is aggregator or keeper, not %q", o.role)
	case o.role == "keeper" && !grouped:
		return errors.New("a keeper needs --keepers")
	case o.role != "keeper" && o.health != "":
		return errors.New("--health is for a keeper; an aggregator's server answers for its enclave")
	case grouped == (o.dir != ""):
		return errors.New("give either --dir, for a keeper inside this enclave, or --keepers")
	case grouped != (o.platformKey != ""):
		return errors.New("--keepers and --platform-key go together")
	case grouped && o.listen == "":
		return errors.New("--keepers needs --listen")
	}
	return nil
}
