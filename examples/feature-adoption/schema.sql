-- One row each time a feature is used.
CREATE TABLE feature_uses (feature TEXT);
