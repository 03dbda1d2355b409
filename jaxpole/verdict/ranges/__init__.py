"""The verdict on a whole family: a search for its worst members, and a proof."""
