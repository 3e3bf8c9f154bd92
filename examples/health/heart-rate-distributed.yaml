# What is the mean resting heart rate by age, with the noise added on devices?
name: heart-rate-distributed
query:
  onDeviceQuery: |
    SELECT CASE WHEN age < 40 THEN '18-39' WHEN age < 60 THEN '40-59' ELSE '60+' END AS ages,
           AVG(bpm) AS bpm
    FROM heart_rates GROUP BY ages
  dimensionCols: [ages]
  domain: {ages: ["18-39", "40-59", "60+"]}   # this model needs one
  metricCols:
    mean: [bpm]
  bounds: {bpm: [40, 100]}
  maxKeysPerDevice: 1   # a person is in one age group
privacy:
  # Each device adds a 3,000th of the noise, and nothing is released with fewer
  # reports. More reports bring more noise than is needed, so set minReports
  # near the number that you expect.
  # Devices refuse this model unless the app's guardrails list it.
  distributedDP: {epsilon: 1, minReports: 3000}
