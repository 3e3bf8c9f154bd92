-- When a person's token stops working.
ALTER TABLE pawpaw_credentials ADD COLUMN expires BIGINT NOT NULL DEFAULT 0;

-- The start of the last day on which a device showed an enrolment credential.
ALTER TABLE pawpaw_credentials ADD COLUMN used BIGINT NOT NULL DEFAULT 0;

-- Each key that the server has had, or has found in a device.json. Apps are taken to hold the pinned ones.
CREATE TABLE pawpaw_identity (
    part   TEXT NOT NULL,
    -- The keys that an app accepts, with spaces between.
    keys   TEXT NOT NULL,
    pinned BOOLEAN NOT NULL,
    PRIMARY KEY (part, keys)
);
