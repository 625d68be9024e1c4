"""Seeded problems that combine features at random, each with independent checks.

`features` lists what is combined. `case` states one problem through the public
interface, from the `domain`, the `units` and a `manufactured` solution. `checks` judges
what sgjax makes of it, and `study` runs many.
"""
