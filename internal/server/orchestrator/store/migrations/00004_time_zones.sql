-- The zone whose clocks a repeating query's windows follow. Empty is UTC.
ALTER TABLE pawpaw_queries ADD COLUMN time_zone TEXT NOT NULL DEFAULT '';
