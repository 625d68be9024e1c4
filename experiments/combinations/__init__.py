"""Seeded problems that combine features at random, each with independent checks.

`features` lists what is combined. A `case` draws the numbers of one problem: its
`units`, its `domain` and a `manufactured` solution. `equation` and `cost` state it
through the public interface. `checks` compares what sgjax makes of it, `verdict` says
how that ended, and `study` runs many.
"""
