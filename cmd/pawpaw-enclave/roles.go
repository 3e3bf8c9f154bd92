package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"

	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/group"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
)

func (o options) runAggregator(ctx context.Context) error {
	socket, err := endpoint.ParseSocket(cmp.Or(o.listen, o.defaultListen()))
	if err != nil {
		return err
	}
	e, release, err := o.openEnclave()
	if err != nil {
		return err
	}
	listener, err := socket.Listen(ctx)
	if err != nil {
		return errors.Join(err, release())
	}
	mux := http.NewServeMux()
	connecthttp.Mount(mux, e.Server(), connecthttp.WithReadMaxBytes(endpoint.MaxResultBytes), connecthttp.WithCompressors())
	o.log.Info("listening", "role", o.role, "address", listener.Addr().String(), "platform", platformName)
	return errors.Join(endpoint.Serve(ctx, listener, mux, o.log), release())
}

func (o options) openEnclave() (e *enclave.Enclave, release func() error, err error) {
	if o.keepers == nil {
		return o.openAlone()
	}
	platform, err := o.openPlatform()
	if err != nil {
		return nil, nil, err
	}
	keepers, err := group.NewClient(platform, o.keepers)
	return enclave.New(platform, keepers), func() error { return nil }, err
}

func (o options) runKeeper(ctx context.Context) error {
	platform, err := o.openPlatform()
	if err != nil {
		return err
	}
	k := &group.Keeper{Platform: platform, Listen: o.listen, Addresses: o.keepers, Log: o.log}
	if o.health != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", o.health)
		if err != nil {
			return err
		}
		mux := http.NewServeMux()
		mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
		mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
			if !k.Ready() {
				http.Error(w, "not in a group that has a leader", http.StatusServiceUnavailable)
				return
			}
			fmt.Fprintln(w, "ok")
		})
		go func() {
			if err := endpoint.Serve(ctx, listener, mux, o.log); err != nil {
				o.log.Error("the health listener failed", "error", err)
			}
		}()
	}
	o.log.Info("listening", "role", o.role, "address", o.listen, "platform", platformName)
	return k.Serve(ctx)
}
