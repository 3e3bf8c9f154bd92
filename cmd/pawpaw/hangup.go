package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
)

// hangups has SIGHUP, which from now on does not end the program. One that comes during the start waits its turn.
type hangups chan os.Signal

func catchHangups() hangups {
	h := make(hangups, 1)
	signal.Notify(h, syscall.SIGHUP)
	return h
}

// serve reloads at each signal, until ctx ends. Reload logs its own failures.
func (h hangups) serve(ctx context.Context, log *slog.Logger, reload func(context.Context) error) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-h:
			if reload(ctx) == nil {
				log.Info("reloaded on SIGHUP")
			}
		}
	}
}
