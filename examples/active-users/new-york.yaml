# How many people use the app on each of New York's days?
name: new-york-active-users
query:
  onDeviceQuery: SELECT DISTINCT account FROM sessions
  metricCols:
    distinct: [account]
  maxRowsPerKey: 1   # a shared device counts one of its accounts
privacy:
  # A device's budget belongs to UTC days. Two of these windows read each, so it pays this twice a day.
  centralDP: {epsilon: 1}
schedule:
  window: 24h
  repeat: true
  timeZone: America/New_York   # days start at its midnight, on every device wherever it is
  collectFor: 72h
