// Command pawpaw-enclave is the measured program: an aggregator and its keeper behind a socket.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/rpc"
)

const usage = `pawpaw-enclave opens, sums, noises and releases reports for a Pawpaw server.

It runs on the simulated platform, which protects nothing from this machine's owner.

Example:
  pawpaw-enclave --dir enclave &
  pawpaw serve --dir server --enclave unix:enclave/enclave.sock

Flags:
`

func main() {
	// A set of its own, because a dependency fills the global one.
	flags := flag.NewFlagSet("pawpaw-enclave", flag.ExitOnError)
	dir := flags.String("dir", "", "`directory` for the platform key and the keeper's sealed state (required)")
	listen := flags.String("listen", "", "unix:PATH, or HOST:PORT on loopback (default unix:DIR/enclave.sock)")
	flags.Usage = func() {
		fmt.Fprint(os.Stderr, usage)
		flags.PrintDefaults()
	}
	_ = flags.Parse(os.Args[1:]) // exits on an error
	if *dir == "" || flags.NArg() > 0 {
		flags.Usage()
		os.Exit(2)
	}
	if *listen == "" {
		*listen = "unix:" + filepath.Join(*dir, "enclave.sock")
	}
	if err := run(*dir, *listen); err != nil {
		fmt.Fprintln(os.Stderr, "pawpaw-enclave:", err)
		os.Exit(1)
	}
}

func run(dir, listen string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	socket, err := rpc.ParseSocket(listen)
	if err != nil {
		return err
	}
	e, lock, err := enclave.OpenSimulated(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	listener, err := socket.Listen(ctx)
	if err != nil {
		return err
	}

	mux := http.NewServeMux()
	connecthttp.Mount(mux, e.Server(), connecthttp.WithReadMaxBytes(rpc.MaxResultBytes), connecthttp.WithCompressors())
	server, failed := rpc.NewServer(mux), make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	fmt.Fprintf(os.Stderr, "pawpaw-enclave: listening on %s; the platform is simulated\n", listener.Addr())
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return rpc.Shutdown(server)
	}
}
