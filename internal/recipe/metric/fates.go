package metric

import (
	"cmp"
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/privacy"
)

// byFate is some devices, or their rows, by what becomes of the rows.
type byFate [fates]guess

// A reckoning is the rows of all devices if one tail is the true one.
type reckoning struct {
	rows    byFate
	devices [countRungs]float64
	weight  float64
}

// possible reports whether any row can have a fate.
func (p *profile) possible(fate int) bool {
	switch fate {
	case fateClamped:
		return slices.ContainsFunc(p.columns, func(c column) bool { return c.numeric && !c.unbounded })
	case fateOutside:
		return p.keys.dimensions > 0
	}
	return true
}

func (r *reckoning) add(rung, fate int, devices guess) {
	r.rows[fate], r.devices[rung] = r.rows[fate].plus(devices.times(math.Ldexp(1, rung))), r.devices[rung]+devices.mean
}

// reckon returns nothing if no rung surely holds devices.
func (p *profile) reckon(slots []float64, noise plan.BlockNoise) (all []reckoning) {
	level, sure := sureLevel(noise, fates*countRungs), 0
	var possible []int
	for fate, l := range p.byFate {
		if p.possible(fate) {
			possible, sure = append(possible, fate), max(sure, anchor(l.of(slots), level)+1)
		}
	}
	seen := func(rung, fate int) float64 { return p.byFate[fate].of(slots)[rung] }
	if sure == 0 {
		return nil
	}
	base := reckoning{weight: 1}
	var mix [fates]float64
	for _, fate := range possible {
		for rung := range sure {
			base.add(rung, fate, guess{seen(rung, fate), square(noise.Sigma)})
		}
		if n := seen(sure-1, fate); n > 2*noise.Sigma {
			mix[fate] = n
		}
	}
	if noise.Sigma == 0 {
		return []reckoning{base}
	}
	end := min(sure+longestTail, countRungs)
	base.devices[sure-1] = total(mix[:])
	// The most rows that a device keeps are from what those on the last sure rung do, to all that the limits allow.
	allowed := float64(p.maxKeys) * float64(p.maxRows)
	least := min(max(math.Ldexp((mix[fateKept]+mix[fateClamped])/total(mix[:]), sure), 1), allowed)
	ceilings := slices.Compact([]float64{least, least * math.Cbrt(allowed/least), allowed / math.Cbrt(allowed/least), allowed})
	var logs []float64
	for _, t := range tailsAfter(base.devices[:sure], end-sure, level) {
		for _, most := range ceilings {
			r, logWeight, shares := base, t.logWeight, mix
			for rung := sure; rung < end; rung++ {
				shares = thin(shares, most/math.Ldexp(1, rung))
				for _, fate := range possible {
					logChance, devices := fit(seen(rung, fate), t.at(rung-sure)*shares[fate], noise)
					logWeight += logChance
					r.add(rung, fate, devices)
				}
			}
			all, logs = append(all, r), append(logs, logWeight)
		}
	}
	for i, weight := range normalise(logs) {
		all[i].weight = weight
	}
	return all
}

// thin returns how the rows on a rung divide among the fates, if they do as on the last one, and at most some share is kept.
func thin(last [fates]float64, most float64) (shares [fates]float64) {
	for fate, x := range last {
		shares[fate] = x / total(last[:])
	}
	if kept := shares[fateKept] + shares[fateClamped]; kept > most {
		shares[fateKept], shares[fateClamped], shares[fateOverLimits] = shares[fateKept]*most/kept, shares[fateClamped]*most/kept, shares[fateOverLimits]+kept-most
	}
	return shares
}

// over returns the likeliest of an estimate over the reckonings. Its interval joins how much they differ to that one's own.
func over(all []reckoning, estimate func(byFate) Estimate) Estimate {
	type weighted struct {
		Estimate
		weight float64
	}
	each := make([]weighted, len(all))
	for i, r := range all {
		each[i] = weighted{estimate(r.rows), r.weight}
	}
	slices.SortFunc(each, func(a, b weighted) int { return cmp.Compare(a.Value, b.Value) })
	at := func(rank float64) Estimate {
		for _, e := range each {
			if rank -= e.weight; rank <= 0 {
				return e.Estimate
			}
		}
		return each[len(each)-1].Estimate
	}
	// Long tails skew the estimates, so that the likeliest is below the median.
	e := at(0.35)
	return Estimate{Value: e.Value, Low: e.Value - math.Hypot(e.Value-e.Low, e.Value-at(0.025).Value), High: e.Value + math.Hypot(e.High-e.Value, at(0.975).Value-e.Value)}
}

func (p *profile) readFates(f *Findings, slots []float64, noise plan.BlockNoise) {
	all := p.reckon(slots, noise)
	if all == nil {
		return
	}
	of := func(some ...int) Estimate {
		return over(all, func(rows byFate) Estimate {
			var part, whole guess
			for fate, g := range rows {
				if whole = whole.plus(g); slices.Contains(some, fate) {
					part = part.plus(g)
				}
			}
			// Most of the noise is that of one rung, which is Laplace's.
			const z = 2.12
			return fieller{sum: part.mean, count: whole.mean, sumVariance: part.variance, countVariance: whole.variance, covariance: part.variance}.estimate(0, z)
		}).within(0, 1)
	}
	f.Dropped, f.Outside, f.Clamped = of(fateOverLimits, fateOutside), of(fateOutside), of(fateClamped)
	kept := over(all, func(rows byFate) Estimate {
		g := rows[fateKept].plus(rows[fateClamped])
		return around(g.mean, reachOf(g.variance))
	})
	f.keptKeys = guess{kept.Value, square(halfWidth(kept) / privacy.Z95)}
	for rung := range countRungs {
		devices := 0.0
		for _, r := range all {
			devices += r.weight * r.devices[rung]
		}
		if point := math.Ldexp(1, rung); devices >= 1 || noise.Sigma == 0 {
			f.Rows = f.Rows.with(point, point, devices)
		}
	}
}
