// Package reload keeps up with what changes under a running server, such as a renewed certificate.
// Whatever cannot be read leaves the old content in use, and is reported until it is mended.
package reload

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// every is how often a source is looked at.
const every = 500 * time.Millisecond

// A Source brings something up to date, and returns what is still wrong with it. Asked
// means that an operator wants it read now. It gets one call at a time.
type Source func(ctx context.Context, asked bool) error

// A Watcher looks at sources until Close.
type Watcher struct {
	log     *slog.Logger
	watches []*watch
	stop    context.CancelFunc
	loops   sync.WaitGroup
}

type watch struct {
	flag    string
	source  Source
	turn    sync.Mutex
	failure atomic.Pointer[error]
}

// New returns a watcher with no sources.
func New(log *slog.Logger) *Watcher { return &Watcher{log: log, stop: func() {}} }

// Add must come before Start. It returns a function that says why the source is out of date, or nil.
func (w *Watcher) Add(flag string, source Source) (trouble func(context.Context) error) {
	each := &watch{flag: flag, source: source}
	w.watches = append(w.watches, each)
	return each.trouble
}

// WhenAsked returns a source that is read only then, and remembers how that went.
func WhenAsked(read func(context.Context) error) Source {
	var failure error
	return func(ctx context.Context, asked bool) error {
		if asked {
			failure = read(ctx)
		}
		return failure
	}
}

// Start gives each source its own loop, so that a slow one holds up no other.
func (w *Watcher) Start() {
	ctx, stop := context.WithCancel(context.Background())
	w.stop = stop
	for _, each := range w.watches {
		w.loops.Go(func() {
			for ctx.Err() == nil {
				w.look(ctx, each, false)
				select {
				case <-ctx.Done():
				case <-time.After(every):
				}
			}
		})
	}
}

// Close stops the loops.
func (w *Watcher) Close() error {
	w.stop()
	w.loops.Wait()
	return nil
}

// Reload reads every source now, and returns what is wrong with them.
func (w *Watcher) Reload(ctx context.Context) (err error) {
	var all sync.WaitGroup
	for _, each := range w.watches {
		all.Go(func() { w.look(ctx, each, true) })
	}
	all.Wait()
	for _, each := range w.watches {
		err = errors.Join(err, each.trouble(ctx))
	}
	return err
}

func (w *Watcher) look(ctx context.Context, each *watch, asked bool) {
	each.turn.Lock()
	defer each.turn.Unlock()
	switch err, before := each.source(ctx, asked), each.failure.Load(); {
	case ctx.Err() != nil:
	case err != nil:
		if asked || before == nil || (*before).Error() != err.Error() {
			w.log.Error("reloading failed; what was loaded before stays in use", "flag", each.flag, "error", err)
		}
		each.failure.Store(&err)
	case before != nil:
		w.log.Info("reloading works again", "flag", each.flag)
		each.failure.Store(nil)
	}
}

func (w *watch) trouble(context.Context) error {
	if failure := w.failure.Load(); failure != nil {
		return fmt.Errorf("%s cannot be reloaded: %w", w.flag, *failure)
	}
	return nil
}
