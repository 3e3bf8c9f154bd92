# Where do rides begin, at three zoom levels of a map?
name: ride-heatmap
query:
  # A device takes its latest ride, and names the Web Mercator tile that holds it
  # at each zoom. The coordinates stay on the device.
  onDeviceQuery: |
    WITH latest AS (SELECT latitude, longitude FROM rides ORDER BY started DESC LIMIT 1),
         zooms (zoom) AS (VALUES (8), (10), (12))
    SELECT zoom,
           CAST((1 << zoom) * (longitude + 180) / 360 AS INTEGER) AS x,
           CAST((1 << zoom) * (1 - asinh(tan(radians(latitude))) / pi()) / 2 AS INTEGER) AS y
    FROM latest, zooms
  # With open keys, busy places appear in detail and quiet ones only as large tiles.
  dimensionCols: [zoom, x, y]
  maxKeysPerDevice: 3   # one for each zoom
  maxKeyBytes: 32       # reports are padded to the longest key
privacy:
  centralDP: {epsilon: 1}
  kAnonThreshold: 100   # above what epsilon and delta need
