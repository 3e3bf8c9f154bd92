# Which songs are popular in each region?
name: top-songs
query:
  # Choosing the three in SQL keeps the most played. Left to the bound, the choice is random.
  onDeviceQuery: |
    SELECT region, song FROM plays
    GROUP BY region, song
    ORDER BY COUNT(*) DESC, song LIMIT 3
  # There is no domain, so the keys are open: nobody lists the songs in advance.
  # A threshold withholds rare ones, whose very names could point to a person.
  dimensionCols: [region, song]
  maxKeysPerDevice: 3
privacy:
  centralDP: {epsilon: 1, delta: 1e-8}
