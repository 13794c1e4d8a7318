-- From version 1 to 2. Times are seconds since 1970 by the machine's clock.

-- What version 1 called an incident is one botnet. An incident now has any number of those.
ALTER TABLE incidents RENAME TO botnets;

CREATE TABLE incidents (
    id INTEGER PRIMARY KEY,
    ended INTEGER NOT NULL,
    is_crowd INTEGER NOT NULL,
    -- The verdict that was last announced, as JSON: null if none was.
    announced TEXT NOT NULL,
    json TEXT NOT NULL
);

-- A renewal replaces the row, so the serial orders them by their latest suspicion.
CREATE TABLE suspects (
    serial INTEGER PRIMARY KEY,
    client TEXT NOT NULL UNIQUE,
    incident INTEGER NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER NOT NULL
);
CREATE INDEX suspects_by_end ON suspects (until);

CREATE TABLE rules (id INTEGER PRIMARY KEY, incident INTEGER NOT NULL, until INTEGER NOT NULL, json TEXT NOT NULL);
