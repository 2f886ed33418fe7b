"""Vibrating structures, after Basseville, Benveniste, Moustakides and Rougee (1987)."""
