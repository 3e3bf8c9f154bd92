package serve

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
)

// followIssuerKey keeps the day's issuer key in the server's device.json, once a statement says which that is.
func (s *Server) followIssuerKey(o Options, board *published.Board) {
	var mu sync.Mutex
	follow := func(ctx context.Context) error {
		mu.Lock()
		defer mu.Unlock()
		state, err := board.Current(ctx)
		if err != nil || state.Statement == nil {
			return nil // a database that is away is reported as that
		}
		path, key := filepath.Join(o.Dir, DeviceFile), state.Period(token.Day(o.Now())).IssuerKey
		config, err := device.LoadServer(path)
		if errors.Is(err, fs.ErrNotExist) || err == nil && config.IssuerKey == key {
			return nil
		} else if err != nil {
			return err
		}
		config.IssuerKey = key
		if err = configfile.Write(path, config); err == nil {
			o.Log.Info("device.json has the issuer key that the statement names for today", "key", key)
		}
		return err
	}
	tick := s.Tick
	s.Tick = func(ctx context.Context) error { return errors.Join(tick(ctx), follow(ctx)) }

	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	s.onClose(func() error { cancel(); running.Wait(); return nil })
	running.Go(func() {
		for failing := false; ; {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Second):
			}
			err := follow(ctx)
			if err != nil && !failing {
				o.Log.Error("device.json cannot be given the day's issuer key", "error", err)
			}
			failing = err != nil
		}
	})
}
