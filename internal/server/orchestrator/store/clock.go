package store

import (
	"context"
	"encoding/json"
	"time"
)

// clockSetting holds readings, in JSON.
const clockSetting Setting = "clock"

// trustAfter is how far a clock must have run on from a reading before anything is deleted by it.
const trustAfter = time.Hour

// readings are of the coordinator's clock, in Unix milliseconds. The Newest is not yet trusted.
type readings struct{ Trusted, Newest int64 }

func (s *Store) readings(ctx context.Context, now time.Time) (r readings, stored bool, err error) {
	content, err := s.Setting(ctx, clockSetting)
	if content == nil {
		return readings{toMillis(now), toMillis(now)}, false, err
	}
	err = json.Unmarshal(content, &r)
	return r, true, err
}

// TrustedTime notes a reading of the coordinator's clock, and returns the time by which to delete what is old. That is
// an earlier reading, by one to two hours, so a clock that jumps ahead and is put right within an hour deletes nothing.
func (s *Store) TrustedTime(ctx context.Context, now time.Time) (time.Time, error) {
	r, stored, err := s.readings(ctx, now)
	if err != nil {
		return time.Time{}, err
	}
	// If the clock has gone back, the newest reading was wrong, and is never trusted.
	if passed := now.Sub(fromMillis(r.Newest)); !stored || passed.Abs() >= trustAfter {
		if passed > 0 {
			r.Trusted = r.Newest
		}
		r.Trusted, r.Newest = min(r.Trusted, toMillis(now)), toMillis(now)
		var content []byte
		if content, err = json.Marshal(r); err == nil {
			err = s.PutSetting(ctx, clockSetting, content)
		}
	}
	return fromMillis(r.Trusted), err
}
