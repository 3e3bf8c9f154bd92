# How often is the model on the devices right?
name: model-accuracy
query:
  # Each device has equal weight. HAVING leaves out one with no predictions.
  onDeviceQuery: |
    SELECT AVG((score >= 0.5) = tapped) AS accuracy,
           AVG((score - tapped) * (score - tapped)) AS brier
    FROM predictions HAVING COUNT(*) > 0
  metricCols:
    mean: [accuracy, brier]
  bounds: {accuracy: [0, 1], brier: [0, 1]}
privacy:
  centralDP: {epsilon: 1}
