-- Version 1. Times are seconds since 1970 by the machine's clock, unless they are marked as the log's.

-- One row for each client. A change replaces the row and so gives it a new serial:
-- whoever remembers the last serial that it saw can ask for just what has changed.
CREATE TABLE bans (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    client TEXT NOT NULL UNIQUE,
    -- 0 waits for a look-up, 1 is banned, 2 is pardoned (cannot be banned), 3 is over.
    state INTEGER NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER NOT NULL,
    -- How many times it has been banned.
    strikes INTEGER NOT NULL,
    reason TEXT NOT NULL,
    -- JSON, for a ban that the detector made.
    evidence TEXT
);
CREATE INDEX bans_by_end ON bans (state, until);

CREATE TABLE allowlist (network TEXT PRIMARY KEY, since INTEGER NOT NULL);

CREATE TABLE incidents (id INTEGER PRIMARY KEY, ended INTEGER NOT NULL, json TEXT NOT NULL);

-- Webhook calls that have not been delivered.
CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, json TEXT NOT NULL);

-- The detector's snapshot, and as JSON the read positions that go with it and the settings that `bans` needs.
CREATE TABLE memory (key TEXT PRIMARY KEY, value BLOB NOT NULL);
