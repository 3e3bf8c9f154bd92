package device

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
)

// A launch finds out whether this process dies young. An app whose processes do needs several to finish its SQL.
type launch struct {
	// noted is set by the first scheduled call, ranSQL while a round is open, and looping by Run.
	noted, ranSQL, looping atomic.Bool
}

// noteLaunch records, once, that the process has started, and later that it has not died young.
func (d *Device) noteLaunch(s *scheduler.State) {
	if s.Round.Open() {
		d.launch.ranSQL.Store(true)
	}
	if d.launch.ranSQL.Load() || d.launch.noted.Swap(true) {
		return
	}
	s.Lives.Launch()
	time.AfterFunc(scheduler.Lifelong, d.noteSurvival)
}

func (d *Device) noteSurvival() {
	if !d.launch.noted.Load() {
		return
	}
	// Without this record, the next round is only sent later than it need be.
	_ = d.call(context.Background(), time.Second, func(ctx context.Context) error {
		_, err := d.store.Ledger.Update(ctx, func(s *store.State) {
			if !d.launch.ranSQL.Load() && !s.Schedule.Round.Open() {
				s.Schedule.Lives.Survive()
			}
		})
		return err
	})
}
