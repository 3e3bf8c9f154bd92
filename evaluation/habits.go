package main

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
)

// When devices can check in is an input, and no finding.
const (
	// These three are chosen to be near the paper's coverage: 85% at 16 hours, 90% at 24 and 96% at 96.
	// A typical device has this chance of being irregular. Of those, some are
	// gone for good, and the rest wake at random.
	irregularChance, goneChance = 0.2, 0.15
	meanAbsence                 = 30 * time.Hour

	// The paper gives no figure for the rest. The odds of being irregular grow by
	// this factor when a device's latency doubles, or its activity halves.
	oddsPerDoubling = 1.2
	// Some regular devices are off at night. Their midnights are spread normally around that of UTC.
	nightOffChance    = 0.25
	night, zoneSpread = 7 * time.Hour, 4 * time.Hour
	// When a run is due, the device may be in use, or else have no network.
	inUseChance, offlineChance = 0.3, 0.05
)

const (
	day = 24 * time.Hour
	// lastHour is how long a query collects.
	lastHour = 96
	never    = time.Duration(math.MaxInt64)
	// The schedulers start this long before the first launch, so that it meets a fleet in its stride.
	warmUp = 2 * day
)

// launches are the times at which the same query is submitted, after a midnight in UTC.
var launches = [...]time.Duration{0, 6 * time.Hour, 12 * time.Hour}

// habits say when a device is awake.
type habits struct {
	gone, sporadic, offAtNight bool
	zone                       time.Duration
}

// newHabits takes a device's activity and latency as multiples of the median's.
func newHabits(activity, slowness float64, rng *rand.Rand) habits {
	odds := irregularChance / (1 - irregularChance) * math.Pow(oddsPerDoubling, math.Log2(slowness/activity))
	if rng.Float64() < odds/(1+odds) {
		gone := rng.Float64() < goneChance
		return habits{gone: gone, sporadic: !gone}
	}
	return habits{offAtNight: rng.Float64() < nightOffChance, zone: time.Duration(rng.NormFloat64() * float64(zoneSpread))}
}

// awake returns the first moment, from t on, at which the app runs.
func (h habits) awake(t time.Time, rng *rand.Rand) time.Time {
	local := t.Add(h.zone)
	switch clock := local.Sub(local.Truncate(day)); {
	case h.sporadic:
		return t.Add(time.Duration(rng.ExpFloat64() * float64(meanAbsence)))
	case h.offAtNight && clock < night:
		return t.Add(night - clock)
	}
	return t
}

// waits drives the product's scheduler as the SDK's RunIfDue does, with its
// default policy. It returns the time from each launch to the next finished run.
func (h habits) waits(rng *rand.Rand) (waits [len(launches)]time.Duration) {
	for i := range waits {
		waits[i] = never
	}
	var (
		policy   = scheduler.Policy{}.WithDefaults()
		state    scheduler.State
		midnight = time.Date(2026, time.January, 5, 0, 0, 0, 0, time.UTC)
		now      = midnight.Add(-warmUp)
	)
	for launch := 0; launch < len(launches) && !h.gone; {
		// A device that has woken stays awake until its run is done.
		now = h.awake(state.Next(policy, now, rng), rng)
		for !attempt(&state, policy, now, rng) {
			now = state.Next(policy, now, rng)
		}
		for ; launch < len(launches) && now.Sub(midnight) > launches[launch]; launch++ {
			waits[launch] = now.Sub(midnight) - launches[launch]
		}
	}
	return waits
}

// attempt reports whether a run started now and finished.
func attempt(state *scheduler.State, policy scheduler.Policy, now time.Time, rng *rand.Rand) bool {
	if state.Next(policy, now, rng).After(now) {
		return false
	}
	if rng.Float64() < inUseChance {
		state.Postpone(policy, now, rng)
		return false
	}
	state.Begin(policy, now, rng)
	outcome := scheduler.Done
	if rng.Float64() < offlineChance {
		outcome = scheduler.Unreachable
	}
	state.Finish(policy, outcome, rng)
	return outcome == scheduler.Done
}
