package metric

// tree is a complete tree of counts whose root is not released. Every node has equal noise.
type tree struct{ branching, levels int }

func (t tree) leaves() int {
	n := 1
	for range t.levels {
		n *= t.branching
	}
	return n
}

// consistent returns the leaves of the least-squares tree in which each parent
// is the sum of its children (Hay et al., 2010). It overwrites levels, which has
// the coarsest first. Negative leaves stay: raising them would invent devices.
func (t tree) consistent(levels [][]float64) []float64 {
	b := t.branching
	children := func(level, node int) []float64 { return levels[level+1][node*b:][:b] }

	// Upward: mix each node's own count with its children's, by inverse variance.
	span := float64(b)
	for level := len(levels) - 2; level >= 0; level-- {
		own := (span*float64(b) - span) / (span*float64(b) - 1)
		for node, y := range levels[level] {
			levels[level][node] = y + (1-own)*(total(children(level, node))-y)
		}
		span *= float64(b)
	}
	// Downward: share each parent's surplus equally among its children.
	for level := range len(levels) - 1 {
		for node, parent := range levels[level] {
			below := children(level, node)
			surplus := (parent - total(below)) / float64(b)
			for i := range below {
				below[i] += surplus
			}
		}
	}
	return levels[len(levels)-1]
}

// prefixCovariance returns the covariance of the sums of the first x and the first y ≥ x
// consistent leaves, in units of one node's variance. Each level adds the part of the
// prefixes that it is the first to resolve, at that level's precision.
func (t tree) prefixCovariance(x, y int) float64 {
	b := float64(t.branching)
	covariance, resolved := 0.0, 0.0
	for level, width := 0, t.leaves(); level < t.levels; level++ {
		width /= t.branching
		whole := x - x%width
		energy := float64(whole) + float64(x-whole)*float64(min(y-whole, width))/float64(width)
		covariance += (energy - resolved) * (b - 1) / (b*float64(width) - 1)
		resolved = energy
	}
	return covariance
}

// rankVariance returns the variance of that prefix less rank times the total of the first used leaves.
func (t tree) rankVariance(x, used int, rank float64) float64 {
	return t.prefixCovariance(x, x) + rank*(rank*t.prefixCovariance(used, used)-2*t.prefixCovariance(x, used))
}

func total(xs []float64) (sum float64) {
	for _, x := range xs {
		sum += x
	}
	return sum
}
