# Does the new layout make people read for longer?
name: reading-time
query:
  # Devices were randomised, so each gives one value: its total.
  onDeviceQuery: SELECT arm, SUM(minutes) AS minutes FROM reading GROUP BY arm
  dimensionCols: [arm]
  domain: {arm: [control, treatment]}
  metricCols:
    mean: [minutes]
    # The variance tells how much people differ, from which `--compare arm=control` gets the sampling error.
    variance: [minutes]
  bounds: {minutes: [0, 60]}
  maxKeysPerDevice: 1   # a device is in one arm
privacy:
  centralDP: {epsilon: 1}
