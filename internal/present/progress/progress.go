// Package progress shows how far long work has come: a bar on a terminal, and
// otherwise a line every few seconds. Quick work shows nothing.
package progress

import (
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// A Bar is safe for concurrent use.
type Bar struct {
	done     atomic.Int64
	stop     chan struct{}
	finished chan struct{}
}

// Start begins a bar for total units of work. The caller must call Finish.
func Start(w io.Writer, label string, total int64) *Bar {
	b := &Bar{stop: make(chan struct{}), finished: make(chan struct{})}
	total = max(total, 1)
	every, erase := 5*time.Second, func() {}
	draw := func(done int64) { fmt.Fprintf(w, "%s: %d%%\n", label, 100*done/total) }
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		bar := progressbar.NewOptions64(total+1, progressbar.OptionSetWriter(w), progressbar.OptionSetDescription(label), progressbar.OptionSetWidth(30))
		// A bar that cannot be drawn is no reason to stop the work.
		every, draw, erase = 200*time.Millisecond, func(done int64) { _ = bar.Set64(done) }, func() { _ = bar.Clear() }
	}
	go func() {
		defer close(b.finished)
		defer erase()
		ticker := time.NewTicker(every)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				draw(min(b.done.Load(), total))
			case <-b.stop:
				return
			}
		}
	}()
	return b
}

// Add counts n more units.
func (b *Bar) Add(n int) { b.done.Add(int64(n)) }

// Write counts bytes, for use with io.TeeReader.
func (b *Bar) Write(p []byte) (int, error) {
	b.Add(len(p))
	return len(p), nil
}

// Finish removes the bar.
func (b *Bar) Finish() {
	close(b.stop)
	<-b.finished
}
