# How many stars do people give?
# A histogram and wholeNumbers need a newer SDK than the first release's.
name: stars
query:
  onDeviceQuery: SELECT genre, stars FROM reviews
  dimensionCols: [genre]
  domain: {genre: [drama, horror]}
  metricCols:
    # Both read the same five buckets, so the second adds no noise.
    quantile: [stars]
    histogram: [stars]
  wholeNumbers: [stars]   # without this, the median could be 3.6
  bounds: {stars: [1, 5]}
  quantiles: {at: [0.5, 0.8]}
  maxKeysPerDevice: 2
  maxRowsPerKey: 2
privacy:
  centralDP: {epsilon: 1}
