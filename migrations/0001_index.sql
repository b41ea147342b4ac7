-- The index of a repository's packs. It is a cache: every row can be made again from the packs' trailers.

-- Numbers are never reused, so the rows of a pack that is gone can wait to be swept.
CREATE TABLE packs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id     BLOB    NOT NULL UNIQUE,
    size   INTEGER NOT NULL,
    kind   INTEGER NOT NULL,
    count  INTEGER NOT NULL
);

-- One row for each copy of a chunk. `place` holds the rest of the id, where the copy lies, and a checksum
-- that also covers the pack's id.
CREATE TABLE chunks (
    prefix INTEGER NOT NULL,
    pack   INTEGER NOT NULL,
    slot   INTEGER NOT NULL,
    place  BLOB    NOT NULL,
    PRIMARY KEY (prefix, pack, slot)
) WITHOUT ROWID;

-- For each resemblance feature, one chunk of each pack that has it.
CREATE TABLE features (
    feature INTEGER NOT NULL,
    pack    INTEGER NOT NULL,
    prefix  INTEGER NOT NULL,
    PRIMARY KEY (feature, pack)
) WITHOUT ROWID;

-- Random keys would rewrite a page of a large table for each new row. So new rows gather in these small
-- twins, and move over in sorted batches.
CREATE TABLE recent_chunks (
    prefix INTEGER NOT NULL,
    pack   INTEGER NOT NULL,
    slot   INTEGER NOT NULL,
    place  BLOB    NOT NULL,
    PRIMARY KEY (prefix, pack, slot)
) WITHOUT ROWID;

CREATE TABLE recent_features (
    feature INTEGER NOT NULL,
    pack    INTEGER NOT NULL,
    prefix  INTEGER NOT NULL,
    PRIMARY KEY (feature, pack)
) WITHOUT ROWID;

-- How many chunk rows are recent, and how many belong to packs that are gone.
CREATE TABLE tallies (
    recent INTEGER NOT NULL,
    dead   INTEGER NOT NULL
);
INSERT INTO tallies VALUES (0, 0);
