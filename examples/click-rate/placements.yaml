# Where are adverts clicked most, and what do they earn?
# A ratio and a sum with no bounds need a newer SDK than the first release's.
name: click-rate
query:
  onDeviceQuery: >
    SELECT region, placement, SUM(clicked) AS clicks, COUNT(*) AS views, SUM(revenue) AS revenue
    FROM adverts GROUP BY region, placement
  dimensionCols: [region, placement]
  domain: {region: [Asia, Europe], placement: [feed, search]}
  metricCols:
    # All clicks over all views. The mean of each device's own rate would overweight those with few views.
    ratio: {ctr: [clicks, views]}
    sum: [revenue]   # it has no bounds, so it finds its own
  bounds: {clicks: [0, 8], views: [0, 8]}
  maxKeysPerDevice: 2   # one region, and both placements
privacy:
  centralDP: {epsilon: 2}
