"""Each organization's history: what changed, when, by whom and why. It is kept in the platform's namespace.

A writer (`up` or `watch`) describes what it found and wrote as an `Observation`. `steps` compares that observation with
the stored history, `additions` turns each step into an `Entry` with a time and an author, and `Historian` appends the
entries through `Store`. Statements are worked out from the entries alone.

An organization's *terms* are its plan, add-ons, state, price and limits, as one mapping of strings.
"""
