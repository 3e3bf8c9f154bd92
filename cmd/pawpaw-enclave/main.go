// Command pawpaw-enclave is the measured program: an aggregator behind a socket, or a keeper.
//
// With the build tag ego it is for Intel SGX, and has no simulated platform and no keeper that writes.
// Its flags come from the host, so none of them may decide who gets a key.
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

type options struct {
	platformFlags
	role, listen, health string
	keepers              []string
	log                  *slog.Logger
}

func main() {
	o := options{log: slog.New(slog.NewTextHandler(os.Stderr, nil))}
	flags := flag.NewFlagSet("pawpaw-enclave", flag.ExitOnError) // a dependency fills the global set
	flags.StringVar(&o.role, "role", "aggregator", "aggregator or keeper")
	flags.StringVar(&o.listen, "listen", "", listenUsage)
	flags.Func("keepers", "the `addresses` of a group of 3 or 5 keepers, with commas between", func(list string) error {
		o.keepers = strings.Split(strings.ReplaceAll(list, " ", ""), ",")
		return nil
	})
	o.add(flags)
	flags.StringVar(&o.health, "health", "", "answer a keeper's /healthz and /readyz at this `HOST:PORT`")
	flags.Usage = func() {
		fmt.Fprint(os.Stderr, "pawpaw-enclave opens, sums, noises and releases reports for a Pawpaw server.\n", usage, "\nFlags:\n")
		flags.PrintDefaults()
	}
	_ = flags.Parse(os.Args[1:]) // exits on an error
	if err := o.check(flags.Args()); err != nil {
		fmt.Fprintf(os.Stderr, "pawpaw-enclave: %v\nhint: see `pawpaw-enclave --help`\n", err)
		os.Exit(2)
	}
	signal.Ignore(syscall.SIGHUP) // there is nothing to reload, and a keeper that ends forgets its keys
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
	case grouped && o.listen == "":
		return errors.New("--keepers needs --listen")
	}
	return o.checkPlatform()
}
