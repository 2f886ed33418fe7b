"""What a plant or a structure does by its own equations.

The stages need this, and so do the readers and the simulators. It is the only part of `stages` that
`datasets` may import.
"""
