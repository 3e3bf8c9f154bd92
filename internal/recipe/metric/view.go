package metric

// A View says how to read a result. The zero View follows the query file.
type View struct {
	// Quantiles replaces the query file's list.
	Quantiles []float64
	// CDF names a column whose whole distribution is wanted in place of the usual table.
	CDF string
	// Histogram names a column whose histogram is wanted in place of the usual table. A query with no other metric shows it unasked.
	Histogram string
	// Rollup lists the dimensions to add up over, which leave the table.
	Rollup []string

	// The rest spans windows, so a Codec ignores it and package result applies it. The analyst API's GetResultRequest defines each.
	Compare, Base string
	Sort          string
	Reverse       bool
	Limit         uint32
	From, To      string
}
