# How many people used the app in the last 28 days?
name: monthly-active-users
query:
  # Daily counts cannot be added up, because the same people come back.
  onDeviceQuery: SELECT DISTINCT account FROM sessions
  metricCols:
    distinct: [account]
  maxRowsPerKey: 1   # a shared device counts one of its accounts
privacy:
  centralDP: {epsilon: 2}
schedule:
  # A device keeps a row for 30 days, so it still has all of this window two days later.
  window: 28d
  collectFor: 48h
