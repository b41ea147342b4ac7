-- The index of a repository's packs. It is a cache: every row can be made again from the packs' trailers.

-- Numbers are never reused, so the rows of a pack that is gone can wait to be swept.
CREATE TABLE packs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id     BLOB    NOT NULL UNIQUE,
    size   INTEGER NOT NULL,
    kind   INTEGER NOT NULL,
    count  INTEGER NOT NULL
);

-- How many chunk rows belong to packs that are gone.
CREATE TABLE tallies (dead INTEGER NOT NULL);
INSERT INTO tallies VALUES (0);

-- Random keys would rewrite a page of a large table for each new row. So rows enter the smallest of four tiers,
-- and move to the next in one sorted batch when theirs is full.
CREATE TABLE tiers (
    number   INTEGER PRIMARY KEY,
    count    INTEGER NOT NULL,
    -- How many chunks its filters were made for, or 0 if it has none.
    filtered INTEGER NOT NULL
);
INSERT INTO tiers VALUES (0, 0, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0);

-- The parts of Bloom filters, which save looking in a large table for what is not there.
CREATE TABLE filters (part INTEGER PRIMARY KEY, bits BLOB NOT NULL);

-- One row for each copy of a chunk. `place` holds the rest of the id, where the copy lies, and a checksum
-- that also covers the pack's id.
CREATE TABLE chunks_0 (prefix INTEGER, pack INTEGER, slot INTEGER, place BLOB, PRIMARY KEY (prefix, pack, slot)) WITHOUT ROWID;
CREATE TABLE chunks_1 (prefix INTEGER, pack INTEGER, slot INTEGER, place BLOB, PRIMARY KEY (prefix, pack, slot)) WITHOUT ROWID;
CREATE TABLE chunks_2 (prefix INTEGER, pack INTEGER, slot INTEGER, place BLOB, PRIMARY KEY (prefix, pack, slot)) WITHOUT ROWID;
CREATE TABLE chunks_3 (prefix INTEGER, pack INTEGER, slot INTEGER, place BLOB, PRIMARY KEY (prefix, pack, slot)) WITHOUT ROWID;

-- For each resemblance feature, one chunk of each pack that has it.
CREATE TABLE features_0 (feature INTEGER, pack INTEGER, prefix INTEGER, PRIMARY KEY (feature, pack)) WITHOUT ROWID;
CREATE TABLE features_1 (feature INTEGER, pack INTEGER, prefix INTEGER, PRIMARY KEY (feature, pack)) WITHOUT ROWID;
CREATE TABLE features_2 (feature INTEGER, pack INTEGER, prefix INTEGER, PRIMARY KEY (feature, pack)) WITHOUT ROWID;
CREATE TABLE features_3 (feature INTEGER, pack INTEGER, prefix INTEGER, PRIMARY KEY (feature, pack)) WITHOUT ROWID;
