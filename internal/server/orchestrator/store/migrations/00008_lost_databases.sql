-- A journal database that has taken a lost one's place cannot tell which tokens from before this day were spent.
ALTER TABLE pawpaw_database_label ADD COLUMN first_day BIGINT NOT NULL DEFAULT 0;
