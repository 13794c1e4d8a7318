-- From version 3 to 4: what has happened. Times are seconds since 1970 by the machine's clock, unless they are the log's.

-- What was held, and what the operator changed, a sentence a row.
CREATE TABLE notes (
    serial INTEGER PRIMARY KEY,
    at INTEGER NOT NULL,
    is_change INTEGER NOT NULL,
    -- Null for one that belongs to whichever incidents were open at its time.
    incident INTEGER,
    text TEXT NOT NULL
);

-- The last time that each kind of thing was done to a client. A renewal replaces the row, so the oldest have the lowest serials.
CREATE TABLE treatments (
    serial INTEGER PRIMARY KEY,
    client TEXT NOT NULL,
    kind TEXT NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER NOT NULL,
    requests INTEGER NOT NULL,
    incident INTEGER,
    why TEXT NOT NULL,
    UNIQUE (client, kind)
);

-- The requests of 10 seconds, from the log's time `start`, and how they were answered.
CREATE TABLE loads (
    serial INTEGER PRIMARY KEY,
    start INTEGER NOT NULL UNIQUE,
    requests INTEGER NOT NULL,
    answered INTEGER NOT NULL,
    refused INTEGER NOT NULL,
    failed INTEGER NOT NULL,
    timed INTEGER NOT NULL,
    seconds REAL NOT NULL
);

-- What is kept of an incident besides the detector's report.
CREATE TABLE records (incident INTEGER PRIMARY KEY, json TEXT NOT NULL);
