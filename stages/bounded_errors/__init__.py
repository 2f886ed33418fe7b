"""Guaranteed enclosures of the true values, under bounded errors and an uncertain model.

"The paper" in these modules is Alhaj-Dibo, Maquin and Ragot, "Data reconciliation using interval
analysis" (2003). Numbers in brackets are its equations. A box is an interval for each variable.
"""
