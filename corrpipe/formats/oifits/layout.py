"""Points and their covariance as the rows of OI_VIS2, OI_T3 and OI_CORR."""

from pathlib import Path

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse, group_codes, members
from corrpipe.data.points import Points
from corrpipe.formats.oifits.rows import Target
from corrpipe.formats.oifits.writer import OifitsBuilder

_CORRNAME = "CORRPIPE"


def _nominal_widths(wavelength_m: Array) -> Array:
    """EFF_BAND where the input gave none: too narrow to smear, yet wide enough for PMOIRED, which
    gives NaN when a channel's width is a negligible share of the channels' spacing."""
    return np.gradient(wavelength_m) / 5 if len(wavelength_m) > 1 else wavelength_m / 1000


class Layout:
    """Lays points out as table rows, and numbers every cell for OI_CORR."""

    def __init__(self, builder: OifitsBuilder, target: Target) -> None:
        self.builder, self.target, self.size = builder, target, 0
        self._entries: list[tuple[Array, Array, Array]] = []

    def correlate(self, index: Array, covariance: Array | Sparse) -> None:
        """Add the OI_CORR entries of the points that `add` gave this `index`."""
        upper, error = sparse.triu(covariance, 1, format="coo"), np.sqrt(covariance.diagonal())
        upper.eliminate_zeros()
        ends = index[upper.row], index[upper.col]
        low, high = np.minimum(*ends), np.maximum(*ends)
        coefficient = (upper.data / (error[upper.row] * error[upper.col])).clip(-1, 1)
        order = np.lexsort((high, low))
        self._entries.append((low[order], high[order], coefficient[order]))

    def write(self, path: Path) -> None:
        columns = map(np.concatenate, zip(*self._entries, strict=True))
        self.builder.add_correlations(_CORRNAME, self.size, *columns)
        self.builder.write(path)

    def add(
        self, name: str, points: Points, values: Array, errors: Array, spectra: Points
    ) -> Array:
        """Add tables for `points`, with the channels of `spectra`; return each point's index."""
        index = np.zeros(len(points), dtype=np.int32)
        for rows in members(points.setup):
            own = spectra[spectra.setup == points.setup[rows[0]]]
            wavelengths, first = np.unique(own.wavelength_m.astype(np.float32), return_index=True)
            # Text tables and bins with gaps give each row its own wavelengths.
            shared = len(wavelengths) <= 2 * (own.channel.max() + 1)
            parts = [rows] if shared else [rows[k] for k in members(points.observation[rows])]
            for part in parts:
                bandwidths = own.bandwidth_m[first]
                if not shared:
                    wavelengths, first_here = np.unique(
                        points.wavelength_m[part].astype(np.float32), return_index=True
                    )
                    bandwidths = points.bandwidth_m[part][first_here]
                index[part] = self._table(
                    name, points[part], values[part], errors[part], wavelengths, bandwidths
                )
        return index

    def _table(
        self,
        name: str,
        points: Points,
        values: Array,
        errors: Array,
        wavelengths: Array,
        bandwidths: Array,
    ) -> Array:
        channel = np.searchsorted(wavelengths, points.wavelength_m.astype(np.float32))
        # Two measurements of one row and channel, as a table may hold, need a row each.
        cell = group_codes(points.observation, points.stations, channel)
        repeat = np.zeros(len(points), dtype=int)
        for same in members(cell) if cell.max() + 1 < len(points) else ():
            repeat[same] = np.arange(len(same))
        row = group_codes(points.observation, repeat, points.stations)
        heads = points[np.unique(row, return_index=True)[1]]

        def grid(cells: Array) -> Array:
            table = np.full((len(heads), len(wavelengths)), np.nan)
            table[row, channel] = cells
            return table

        first = self.size + 1 + len(wavelengths) * np.arange(len(heads), dtype=np.int32)
        if name == "OI_VIS2":
            # Where only the baseline's length is known, it is laid along u.
            length = heads.frequency * heads.wavelength_m
            u, v = np.where(
                np.isnan(heads.u_m + heads.v_m), [length, 0 * length], [heads.u_m, heads.v_m]
            )
            columns = {
                "VIS2DATA": grid(values),
                "VIS2ERR": grid(errors),
                "CORRINDX_VIS2DATA": first,
            }
            columns |= {"UCOORD": u, "VCOORD": v}
        else:
            columns = {"T3AMP": grid(np.nan * values), "T3AMPERR": grid(np.nan * values)}
            columns |= {"T3PHI": grid(values), "T3PHIERR": grid(errors), "CORRINDX_T3PHI": first}
            columns |= {"U1COORD": heads.u_m, "V1COORD": heads.v_m}
            columns |= {"U2COORD": heads.second_u_m, "V2COORD": heads.second_v_m}
        columns["FLAG"] = np.isnan(grid(values))
        bandwidths = np.where(bandwidths > 0, bandwidths, _nominal_widths(wavelengths))
        insname = self.builder.spectrum(wavelengths, bandwidths, int(points.setup[0]))
        stations = [label.replace("?-?", "?1-?2").split("-") for label in heads.stations]
        self.builder.add(
            name,
            insname,
            self.target,
            stations,
            np.nan_to_num(heads.mjd),
            columns,
            CORRNAME=_CORRNAME,
        )
        self.size += len(heads) * len(wavelengths)
        return first[row] + channel
