# How slow are the slowest requests?
name: latency-percentiles
query:
  onDeviceQuery: SELECT ms FROM requests
  metricCols:
    quantile: [ms]
  bounds: {ms: [1, 30000]}   # a slower request counts as 30 seconds
  maxRowsPerKey: 5           # a busier device sends a random five
  # A log scale is as fine at 20 ms as at 2,000, in proportion.
  quantiles: {at: [0.5, 0.95, 0.99], scale: log}
privacy:
  centralDP: {epsilon: 2}
