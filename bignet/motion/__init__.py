"""Stations that move. At time t a station is at X + D(t) + (t − t₀) d.

X are its coordinates and t₀ is the network's epoch. D is the displacement of a deformation model with a history of its
own. The drift d is the station's velocity, less the steady part of D.
"""
