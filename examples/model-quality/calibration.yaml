# When the model says 70%, does it happen 70% of the time?
name: model-calibration
query:
  # Five bins of score: 0 is under 0.2, and 4 is from 0.8 up.
  onDeviceQuery: |
    SELECT MIN(CAST(score * 5 AS INTEGER), 4) AS bin,
           AVG(score) AS predicted, AVG(tapped) AS observed
    FROM predictions GROUP BY bin
  dimensionCols: [bin]
  domain: {bin: {from: 0, to: 4}}
  metricCols:
    mean: [predicted, observed]
  bounds: {predicted: [0, 1], observed: [0, 1]}
  maxKeysPerDevice: 5
privacy:
  centralDP: {epsilon: 1}
