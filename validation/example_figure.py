"""Two of the report's figures side by side, as in the README.

python -m validation.example_figure STORE STAR OUTPUT
"""

import sys

from matplotlib.figure import Figure

import corrpipe


def main(store: str, star: str, output: str) -> None:
    opened, figure = corrpipe.Store(store), Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    corrpipe.figures.visibilities(opened, star, left)
    corrpipe.figures.error_models(opened, star, right)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
