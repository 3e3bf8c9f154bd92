# How many people use the app each day?
name: daily-active-users
query:
  onDeviceQuery: SELECT DISTINCT account FROM sessions
  metricCols:
    # A sketch counts an account once, however many devices it is on. No account is released.
    distinct: [account]
  maxRowsPerKey: 1   # a shared device counts one of its accounts
privacy:
  centralDP: {epsilon: 1}   # spent again for each day
schedule:
  window: 24h       # the SQL sees one day's rows, from midnight UTC
  repeat: true
  collectFor: 72h   # time for devices that were offline to report
