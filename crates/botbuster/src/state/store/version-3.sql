-- From version 2 to 3.

-- The JSON in `rules` may now have `more` and `when`. A build that knows only version 2 would pass over them, and hold
-- far too much, so it must not open this state.

-- The rules that the operator has made hold always. They are apart from `rules`, where a renewal replaces the row.
CREATE TABLE adopted_rules (serial INTEGER PRIMARY KEY, id INTEGER NOT NULL UNIQUE);
