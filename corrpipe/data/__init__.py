"""The records that all other packages pass around.

points       `Points`: a row for each station pair and channel of each observation
sample       `Sample`: points with their bootstraps
observation  an observation, as a file holds it and as the index knows it
scans        `Scans`: one observation as plain arrays, for instrument teams
exposures    which rows were taken together
setups       set-ups and calibrators
measured     a star's parallax, flux and atmosphere
names        how star names match, and how they are shown
sky          dates, angles and pointings
"""
