"""The README's figure: α Cen A, from the PIONIER data of Kervella et al. 2017 (A&A 597, A137).

python -m validation.example_figure DATA docs/example.png

DATA holds alpha-cen-a/AlphaCenA.oifits, from github.com/fabienbaron/OITOOLS.jl. The limb darkening
is that paper's.
"""

import sys
from pathlib import Path

import corrpipe


def main(data: str, output: str) -> None:
    path = Path(data) / "alpha-cen-a" / "AlphaCenA.oifits"
    fit = corrpipe.fit_star(path, limb_darkening="power:0.1404")
    print(fit)
    fit.plot().savefig(output, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
