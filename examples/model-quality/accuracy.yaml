# How often is the model on the devices right?
name: model-accuracy
query:
  # Each device has equal weight. One with no predictions gives NULL, which a mean skips.
  onDeviceQuery: |
    SELECT AVG((score >= 0.5) = tapped) AS accuracy,
           AVG((score - tapped) * (score - tapped)) AS brier
    FROM predictions
  metricCols:
    mean: [accuracy, brier]
  bounds: {accuracy: [0, 1], brier: [0, 1]}
privacy:
  centralDP: {epsilon: 1}
