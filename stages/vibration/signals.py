"""Reading records block by block, and their covariances."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import fft

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.models.structure import RECORDS
from meterwise.stages.core.compiled import Floats, Integers

BLOCK_CELLS = 2**19
"""The samples times channels that are read at once: 4 MB, however long the records are."""


@dataclass(frozen=True)
class Stretch:
    """The samples of some records from `start` up to `stop`.

    If `differenced`, each is taken less the one before. That removes offsets and drift, and leaves
    frequencies, damping and shapes as they are.
    """

    records: xr.Dataset
    start: int
    stop: int
    differenced: bool = False

    @classmethod
    def of(cls, records: xr.Dataset, differenced: bool = False) -> "Stretch":
        """Take the whole of some records."""
        return cls(RECORDS.validate(records), 0, records.sizes["time"], differenced)

    @property
    def rate(self) -> float:
        """The sampling rate, in Hz."""
        return float(self.records["sampling_rate"])

    @property
    def channels(self) -> list[str]:
        return texts(self.records["channel"])

    def __len__(self) -> int:
        return self.stop - self.start

    def part(self, start: int, stop: int) -> "Stretch":
        """Take some of these samples, counted from this stretch's own start."""
        return replace(self, start=self.start + start, stop=min(self.stop, self.start + stop))

    def refusal(self, cause: str, fix: str) -> InputError:
        """Make an error that names the records' file."""
        return InputError(Problem(cause, fix, str(self.records.attrs.get("source", ""))))

    def blocks(self, step: int, overlap: int) -> Iterator[Floats]:
        """Yield blocks less their means, `step` apart, each with `overlap` samples of the next.

        A gap or a dead channel raises an error.
        """
        for first in range(self.start, self.stop - overlap - self.differenced, step):
            last = min(self.stop, first + step + overlap + self.differenced)
            block = self.records.variables["signal"][first:last].to_numpy()
            when = f"from {first / self.rate:g} s to {last / self.rate:g} s"
            if not np.isfinite(block).all():
                row, column = np.argwhere(~np.isfinite(block))[0]
                cause = (
                    f"channel {self.channels[column]} has a gap at {(first + row) / self.rate:g} s"
                )
                raise self.refusal(cause, "Cut the records at the gap, or leave the channel out.")
            # A short last block could be flat by chance.
            if len(block) > 64 and (dead := np.flatnonzero(np.ptp(block, axis=0) == 0)).size:
                names = listing(self.channels[channel] for channel in dead)
                raise self.refusal(
                    f"channel {names} is dead: it does not change {when}",
                    "Remove it from the file.",
                )
            block = np.diff(block, axis=0) if self.differenced else block
            yield block - block.mean(axis=0)


def covariances(stretch: Stretch, lags: int) -> Floats:
    """Estimate R[k], the mean of y[t + k] y[t]', for each k up to `lags`.

    The cross-spectra of short segments are summed, and transformed back once. The earlier factor is
    padded with zeros and the later one runs on by `lags`, so no product wraps round or is lost.
    """
    count, size = len(stretch.channels), fft.next_fast_len(8 * (lags + 1), real=True)
    hop, used = size - lags, 0
    spectrum = np.zeros((size // 2 + 1, count, count), complex)
    for block in stretch.blocks(hop * max(1, BLOCK_CELLS // count // hop), lags):
        earlier_samples = len(block) - lags
        segments = -(-earlier_samples // hop)
        padded = np.zeros((count, segments * hop + lags))
        padded[:, : len(block)] = block.T
        later = fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::hop])
        padded[:, earlier_samples:] = 0.0
        earlier = fft.rfft(padded[:, :-lags].reshape(count, segments, hop), size)
        spectrum += np.ascontiguousarray(later.transpose(2, 0, 1)) @ np.ascontiguousarray(
            earlier.transpose(2, 1, 0).conj()
        )
        used += earlier_samples
    return np.asarray(fft.irfft(spectrum, size, axis=0)[: lags + 1] / used)


def stacked(covariance: Floats, rows: Integers, columns: Integers) -> Floats:
    """The covariance of the samples at the times `rows` with those at `columns`, each stacked."""
    lag = rows[:, None] - columns
    blocks = np.where(
        (lag >= 0)[:, :, None, None], covariance[abs(lag)], covariance[abs(lag)].swapaxes(2, 3)
    )
    return np.asarray(blocks.swapaxes(1, 2).reshape(rows.size * covariance.shape[1], -1))
