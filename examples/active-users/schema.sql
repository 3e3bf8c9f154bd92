-- One row each time someone opens the app. The SDK records the time.
CREATE TABLE sessions (account TEXT);
