"""The argument types of each loop, as NumPy's type codes. A star marks a contiguous array."""

SIGNATURES = {
    "checksum": "u8* u8* u8* i8 i8 i8 i8 u8*",
    "fingerprint": "i8* i8 u8*",
    "ranges": "f8* i8 i8 f8* f8*",
    "minus": "f8* i8 i8 f8* f8*",
    "leverages": "f8* i8 i8 f8* f8* f8*",
    "place": "f8* f8* i8* i8 i8 f8* i8 f8* f8* u1* u1*",
    "edges": "i8* u1* u1* i8 i8*",
    "histogram": "i8* i8 i8 i8 i8*",
    "smallest": "f8* i8 i8 i8 i8* u1* f8*",
    "grams": "f8* f8* i8 i8 i8* i8* i8 f8* f8* i8 f8* i8 f8* f8* i8 f8*",
    "distinct": "i4* u1* i8 i8 i4* u8* i4* i4* i8*",
    "add_levels": "i4* i8 i8 f8* f8*",
    "level_sums": "i4* f8* f8* i8 i8 i8 i8 f8* f8*",
}

# `grams` gathers this many rows at a time, which stay in the first cache, and pads them to whole vectors.
GRAM_ROWS, LANES = 64, 8
# `distinct` has a hash table of two to this power, which stays in the second cache and at most half full.
TABLE_BITS = 16
