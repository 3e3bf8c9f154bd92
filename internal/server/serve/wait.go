package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// StartPatiently is Start, but waits for a PostgreSQL that is away. If ctx ends meanwhile, it returns no server and no error.
func StartPatiently(ctx context.Context, o Options) (*Server, error) {
	if _, err := o.check(); err != nil {
		return nil, err
	}
	for logged := ""; ; {
		s, err := Start(ctx, o)
		if o.Database != "" && errors.Is(err, store.ErrAway) {
			if err = awaitDatabase(ctx, o, err, &logged); err == nil {
				continue
			}
		}
		if err != nil && ctx.Err() != nil {
			return nil, nil //nolint:nilerr,nilnil // it was told to stop, and has
		}
		return s, err
	}
}

// awaitDatabase stands in for the node, healthy but not ready, so that nothing restarts it or sends it work.
// It logs each new reason once.
func awaitDatabase(ctx context.Context, o Options, away error, logged *string) (err error) {
	s := &Server{Failed: make(chan error, 2), log: o.Log}
	defer func() { err = cmp.Or(err, s.Close()) }()
	if err := s.standIn(ctx, o); err != nil {
		return err
	}
	for ; errors.Is(away, store.ErrAway); away = store.Reach(ctx, o.Database) {
		if away.Error() != *logged && ctx.Err() == nil {
			*logged = away.Error()
			o.Log.Warn("waiting for the database", "error", away)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Second / 2):
		}
	}
	return away
}

func (s *Server) standIn(ctx context.Context, o Options) error {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "1")
		http.Error(w, "the node is waiting for its database", http.StatusServiceUnavailable)
	})
	tlsConfig, err := o.checkListen()
	if err != nil {
		return err
	}
	listener, err := s.listen(ctx, o.Listen, "--listen")
	if err != nil {
		return err
	}
	if s.serve(listener, mux, tlsConfig); o.MetricsListen == "" {
		return nil
	}
	if listener, err = s.listen(ctx, o.MetricsListen, "--metrics-listen"); err == nil {
		s.serve(listener, mux, nil)
	}
	return err
}
