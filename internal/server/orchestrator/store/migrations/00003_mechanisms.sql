-- A pawpaw.plan.v1.Mechanism: the one expected, and from the first release the one used.
-- Zero is that of the first release's enclaves, so it is right for the runs that its nodes add.
ALTER TABLE pawpaw_runs ADD COLUMN mechanism BIGINT NOT NULL DEFAULT 0;

-- The threshold that the run's plan was given for the sake of old apps, or zero.
ALTER TABLE pawpaw_runs ADD COLUMN kept_threshold BIGINT NOT NULL DEFAULT 0;

-- A server makes its secrets when it first starts, so only a database that is being upgraded has any.
INSERT INTO pawpaw_settings (name, value)
SELECT 'old apps', 'present' WHERE EXISTS (SELECT 1 FROM pawpaw_secrets);
