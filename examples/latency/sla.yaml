# On which networks do 95% of requests finish within 500 ms, as the SLA promises?
name: latency-sla
query:
  # When the limit is known, the share that meets it is more precise than a percentile.
  onDeviceQuery: SELECT network, ms <= 500 AS inTime FROM requests
  dimensionCols: [network]
  domain: {network: [wifi, cellular]}
  metricCols:
    mean: [inTime]
  bounds: {inTime: [0, 1]}
  maxKeysPerDevice: 1   # a device that uses both networks reports on one
  maxRowsPerKey: 5
privacy:
  centralDP: {epsilon: 1}   # covers all four releases
schedule:
  # Three early, rougher releases give warning of a breach.
  collectFor: 3d
  releases: 4
  lastReleaseShare: 0.5
