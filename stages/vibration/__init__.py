"""The modes of a vibrating structure, and tests for a change in them.

"The paper" in these modules is Basseville, Benveniste, Moustakides and Rougee, "Optimal sensor
location for detecting changes in dynamical behavior" (1987). Numbers in brackets are its equations.
"""
