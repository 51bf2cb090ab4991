"""Estimating bad pixels from good ones: the framelet and non-local fills, and their tuning.

*Missing* pixels are the bad ones, and *trusted* pixels are the rest. A plane has *unit mean slope*
if it has been scaled so that the RMS difference between neighbours is 1. A place is *busy* if the
values around it vary a lot.
"""
