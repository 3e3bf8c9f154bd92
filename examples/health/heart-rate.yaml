# What are the mean and variance of resting heart rate, by age?
name: heart-rate
query:
  # One row for a device, so the variance is between people and not between mornings.
  onDeviceQuery: |
    SELECT CASE WHEN age < 40 THEN '18-39' WHEN age < 60 THEN '40-59' ELSE '60+' END AS ages,
           AVG(bpm) AS bpm
    FROM heart_rates GROUP BY ages
  dimensionCols: [ages]
  domain: {ages: ["18-39", "40-59", "60+"]}
  metricCols:
    mean: [bpm]
    variance: [bpm]
  # The mean's noise grows with the width of the bounds, and the variance's with its square.
  bounds: {bpm: [40, 100]}
  maxKeysPerDevice: 1   # a person is in one age group
privacy:
  centralDP: {epsilon: 1}
