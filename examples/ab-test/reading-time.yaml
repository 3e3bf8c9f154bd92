# Does the new layout make people read for longer?
name: reading-time
query:
  # Devices were randomised, so each gives one value: its total.
  onDeviceQuery: SELECT arm, SUM(minutes) AS minutes FROM reading GROUP BY arm
  dimensionCols: [arm]
  domain: {arm: [control, treatment]}
  metricCols:
    # A result's intervals cover the privacy noise only. The count and the variance
    # give the sampling error, which the program in difference/ adds.
    count: [minutes]
    mean: [minutes]
    variance: [minutes]
  bounds: {minutes: [0, 60]}
  maxKeysPerDevice: 1   # a device is in one arm
privacy:
  centralDP: {epsilon: 1}
