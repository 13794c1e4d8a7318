-- From version 4 to 5: each request has one of five outcomes.

-- Of the answered, those that came from the cache. Of the refused, those that got a challenge.
ALTER TABLE loads ADD COLUMN cached INTEGER NOT NULL DEFAULT 0;
ALTER TABLE loads ADD COLUMN challenged INTEGER NOT NULL DEFAULT 0;
