"""Files of single frames: PIONIER's and PAVO's."""
