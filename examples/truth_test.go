package examples_test

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/examples/internal/sample"
)

// This file works out each example's exact answer from the generator's rows, without SQL.

// An answer has each key's columns. A key is its dimensions, with a space between.
type answer map[string]map[string]float64

// groups has each key's values of one column.
type groups map[string][]float64

func (a answer) with(column string, g groups, f func([]float64) float64) answer {
	for key, values := range g {
		if a[key] == nil {
			a[key] = map[string]float64{}
		}
		a[key][column] = f(values)
	}
	return a
}

func count(xs []float64) float64 { return float64(len(xs)) }

func sum(xs []float64) (total float64) {
	for _, x := range xs {
		total += x
	}
	return total
}

func mean(xs []float64) float64 { return sum(xs) / count(xs) }

func variance(xs []float64) (total float64) {
	m := mean(xs)
	for _, x := range xs {
		total += (x - m) * (x - m)
	}
	return total / count(xs)
}

func indicator(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

type deviceKey struct {
	device int
	key    string
}

// perDevice has each device's values for each key.
type perDevice map[deviceKey][]float64

func (p perDevice) add(device int, key string, x float64) {
	p[deviceKey{device, key}] = append(p[deviceKey{device, key}], x)
}

// reduce makes one value of each device's.
func (p perDevice) reduce(f func([]float64) float64) groups {
	g := groups{}
	for k, values := range p {
		g[k.key] = append(g[k.key], f(values))
	}
	return g
}

// pooled keeps every value.
func (p perDevice) pooled() groups {
	g := groups{}
	for k, values := range p {
		g[k.key] = append(g[k.key], values...)
	}
	return g
}

func (p perDevice) devices() answer { return answer{}.with("devices", p.reduce(count), count) }

// activeUsers counts by the window that a time falls in, if any.
func activeUsers(d *sample.Data, window func(time.Time) (string, bool)) answer {
	active, accounts := perDevice{}, map[[2]string]bool{}
	for _, s := range d.Sessions {
		if key, ok := window(s.At); ok {
			active.add(s.Device, key, 1)
			accounts[[2]string{key, s.Account}] = true
		}
	}
	a := active.devices()
	for pair := range accounts {
		a[pair[0]]["distinct_account"]++
	}
	return a
}

func daily(d *sample.Data) answer {
	return activeUsers(d, func(at time.Time) (string, bool) {
		return at.Format(time.DateOnly) + "T00:00:00Z", !at.Before(sample.FirstDay.AddDate(0, 0, sample.Days-windows))
	})
}

// newYorkDays takes the summer's offset, which holds for all of April.
func newYorkDays(d *sample.Data) answer {
	const behind = 4 * time.Hour
	return activeUsers(d, func(at time.Time) (string, bool) {
		local := at.Add(-behind)
		return local.Format(time.DateOnly) + "T00:00:00-04:00", !local.Before(sample.FirstDay.AddDate(0, 0, sample.Days-windows))
	})
}

func monthly(d *sample.Data) answer {
	return activeUsers(d, func(at time.Time) (string, bool) {
		return "", !at.Before(sample.FirstDay.AddDate(0, 0, sample.Days-28))
	})
}

func topSongs(n int) func(*sample.Data) answer {
	return func(d *sample.Data) answer {
		plays, top := map[int]map[string]int{}, perDevice{}
		for _, p := range d.Plays {
			if plays[p.Device] == nil {
				plays[p.Device] = map[string]int{}
			}
			plays[p.Device][p.Region+" "+p.Song]++
		}
		for device, counts := range plays {
			keys := slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Or(counts[b]-counts[a], cmp.Compare(a, b)) })
			for _, key := range keys[:min(n, len(keys))] {
				top.add(device, key, 1)
			}
		}
		return top.devices()
	}
}

func tiles(d *sample.Data) answer {
	latest, held := map[int]sample.Ride{}, perDevice{}
	for _, r := range d.Rides {
		latest[r.Device] = r
	}
	for device, r := range latest {
		east, north := r.Longitude/360, math.Log(math.Tan(math.Pi/4+r.Latitude*math.Pi/360))/(2*math.Pi)
		for _, zoom := range []int{8, 10, 12} {
			held.add(device, fmt.Sprint(zoom, int(math.Ldexp(0.5+east, zoom)), int(math.Ldexp(0.5-north, zoom))), 1)
		}
	}
	return held.devices()
}

func sortedLatencies(d *sample.Data) (ms []float64) {
	for _, r := range d.Requests {
		ms = append(ms, float64(r.Ms))
	}
	slices.Sort(ms)
	return ms
}

var ranks = map[string]float64{"p50_ms": 0.5, "p95_ms": 0.95, "p99_ms": 0.99}

func percentiles(d *sample.Data) answer {
	a, ms := answer{"": {"devices": devices}}, sortedLatencies(d)
	for column, rank := range ranks {
		a[""][column] = ms[int(math.Ceil(rank*count(ms)))-1]
	}
	return a
}

func sla(d *sample.Data) answer {
	inTime := perDevice{}
	for _, r := range d.Requests {
		inTime.add(r.Device, r.Network, indicator(r.Ms <= 500))
	}
	return inTime.devices().with("mean_inTime", inTime.pooled(), mean)
}

func heartRates(d *sample.Data) answer {
	bpm := perDevice{}
	for _, h := range d.HeartRates {
		bpm.add(h.Device, []string{"18-39", "18-39", "40-59", "60+"}[h.Age/20], float64(h.BPM))
	}
	return bpm.devices().with("mean_bpm", bpm.reduce(mean), mean).with("variance_bpm", bpm.reduce(mean), variance)
}

func accuracy(d *sample.Data) answer {
	right, brier := perDevice{}, perDevice{}
	for _, p := range d.Predictions {
		right.add(p.Device, "", indicator((p.Score >= 0.5) == (p.Tapped == 1)))
		brier.add(p.Device, "", math.Pow(p.Score-float64(p.Tapped), 2))
	}
	return right.devices().with("mean_accuracy", right.reduce(mean), mean).with("mean_brier", brier.reduce(mean), mean)
}

func calibration(d *sample.Data) answer {
	predicted, observed := perDevice{}, perDevice{}
	for _, p := range d.Predictions {
		bin := fmt.Sprint(min(int(p.Score*5), 4))
		predicted.add(p.Device, bin, p.Score)
		observed.add(p.Device, bin, float64(p.Tapped))
	}
	return predicted.devices().with("mean_predicted", predicted.reduce(mean), mean).with("mean_observed", observed.reduce(mean), mean)
}

func featureUsers(d *sample.Data) answer {
	used := perDevice{}
	for _, u := range d.FeatureUses {
		if u.Feature != "search" {
			used.add(u.Device, u.Feature, 1)
		}
	}
	return used.devices()
}

func featureShares(d *sample.Data) answer {
	eligible := map[int]bool{}
	for _, u := range d.FeatureUses {
		if u.AppVersion != "4.1" {
			eligible[u.Device] = true
		}
	}
	a, n := featureUsers(d), float64(len(eligible))
	for _, columns := range a {
		columns["mean_used"], columns["devices"] = columns["devices"]/n, n
	}
	return a
}

func readingTime(d *sample.Data) answer {
	minutes := perDevice{}
	for _, s := range d.Reading {
		minutes.add(s.Device, s.Arm, s.Minutes)
	}
	totals := minutes.reduce(sum)
	return minutes.devices().with("mean_minutes", totals, mean).with("variance_minutes", totals, variance)
}

func clickRates(d *sample.Data) answer {
	clicked, revenue := perDevice{}, perDevice{}
	for _, a := range d.Adverts {
		clicked.add(a.Device, a.Region+" "+a.Placement, float64(a.Clicked))
		revenue.add(a.Device, a.Region+" "+a.Placement, a.Revenue)
	}
	return clicked.devices().with("ratio_ctr", clicked.pooled(), mean).with("sum_revenue", revenue.pooled(), sum)
}

func starQuantiles(d *sample.Data) answer {
	stars := perDevice{}
	for _, r := range d.Reviews {
		stars.add(r.Device, r.Genre, float64(r.Stars))
	}
	at := func(rank float64) func([]float64) float64 {
		return func(xs []float64) float64 { return slices.Sorted(slices.Values(xs))[int(math.Ceil(rank*count(xs)))-1] }
	}
	return stars.devices().with("p50_stars", stars.pooled(), at(0.5)).with("p80_stars", stars.pooled(), at(0.8))
}

// starCounts has both genres together.
func starCounts(d *sample.Data) answer {
	stars := perDevice{}
	for _, r := range d.Reviews {
		stars.add(r.Device, fmt.Sprint(r.Stars, r.Stars+1), 1)
	}
	return answer{}.with("histogram_stars", stars.pooled(), count)
}
