"""Print a simulated survey's fitted diameters beside the true ones.

python workflows/compare_with_truth.py STORE TRUTH...
"""

import sys

from astropy.table import Table, vstack

import corrpipe


def main(store: str, *truths: str) -> None:
    true_mas = dict(
        vstack([Table.read(truth) for truth in truths]).iterrows("target", "diameter_mas")
    )
    print(f"\n{'star':8} {'true (mas)':>10}  {'error model':11} {'fitted (mas)':>15}  off by")
    for row in corrpipe.Store(store).table():
        if row["error_model"] in ("VAR/PROP", "SYS", "SYS/ML"):
            star, value, error = row["target", "diameter_mas", "diameter_err_mas"]
            fitted = f"{row['error_model']:11} {value:.4f} ± {error:.4f}"
            print(
                f"{star:8} {true_mas[star]:10.4f}  {fitted}  "
                f"{(value - true_mas[star]) / error:+5.1f}σ"
            )
    print()


if __name__ == "__main__":
    main(*sys.argv[1:])
