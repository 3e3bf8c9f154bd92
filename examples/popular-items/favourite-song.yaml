# Which songs are people's favourites, with privacy from sampling in place of noise?
name: favourite-song
query:
  # This model allows a device one key.
  onDeviceQuery: |
    SELECT region, song FROM plays
    GROUP BY region, song
    ORDER BY COUNT(*) DESC, song LIMIT 1
  dimensionCols: [region, song]
privacy:
  # Each device tosses a coin, and sends an empty report if it loses.
  # Devices refuse this model unless the app's guardrails list it.
  sampleAndThreshold: {epsilon: 1, delta: 1e-8}
