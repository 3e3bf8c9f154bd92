package metric

import "math"

// A doubt is what a key's own slots say of the cut-off that it shares with the others.
type doubt int

const (
	// unseen is a total that drowns, from so few devices that all could be beyond the cut-off without showing.
	unseen doubt = iota + 1
	// missed is a total that evidently lacks much, because its devices are beyond the cut-off.
	missed
)

// mark has an estimate say that it cannot be relied on.
func (d doubt) mark(e Estimate) Estimate {
	if d == missed {
		e = e.widened(math.Inf(1))
	}
	e.NotEnoughData = e.NotEnoughData || d > 0
	return e
}

// doubtOf looks above the cut-off. Raising that takes more proof, and on a single rung, since it adds noise to every key.
func (s unboundedSum) doubtOf(t totals, slots []float64, a amount) doubt {
	// A key is wrongly doubted less than once in a million times.
	const widest, tries = 32, 2 * powers * 6 * falseAlarm / 1e-6
	noise, draws := t.slots[s.block], 1.0
	if noise.Decay > 0 {
		draws += t.more
	}
	// No noise has a lower alarm than Gaussian noise, whose own is quick to find.
	least := noise.Sigma * math.Sqrt(2*math.Log(tries/falseAlarm))
	for side, l := range sides {
		rungs := l.of(slots)
		for from := t.cuts[s.block][side]; from < len(rungs); from++ {
			var held float64
			for i, x := range rungs[from:min(from+widest, len(rungs))] {
				if held += x; i&(i+1) != 0 { // runs of 1, 2, 4, … rungs
					continue
				}
				width := float64(i + 1)
				if held > least*math.Sqrt(width) && held/s.share*l.point(from) > math.Abs(a.value)/2 && held > alarm(noise, width*draws, tries) {
					return missed
				}
			}
		}
	}
	// So many times a slot's noise shows above, even if it is spread over sixteen rungs.
	const shows = 50
	if t.sum(devicesRef).Float() < shows*noise.Sigma/s.share && drowned(math.Abs(a.value), reachOf(square(a.sigma))) {
		return unseen
	}
	return 0
}
