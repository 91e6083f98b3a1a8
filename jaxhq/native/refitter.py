"""A bucket's replicates, by least squares (cpp/refit.cpp) or by flipped signs (cpp/signs.cpp)."""

import ctypes

import numpy as np

from jaxhq.kernels.periods import Stream
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.units import Basis, UnitBucket
from jaxhq.native.library import Library, packed, struct_fields

STAGED = 8  # units whose replicates the kernel stores together
_MOST_SUMMED = 4  # terms, as in the kernel


class _UnitGroup(ctypes.Structure):
    _fields_ = struct_fields(
        "width terms outputs shared", "place length estimate live y scale basis r_inverse periods"
    )


class _Refit(ctypes.Structure):
    _fields_ = struct_fields("halves calendar pooled block_length size units", "key draws values")


class Refitter:
    def __init__(self, library: Library, kernel: Refit, bucket: UnitBucket) -> None:
        units, basis = bucket.units, bucket.regressors
        assert isinstance(basis, Basis) and units.scale is not None
        self.library, self.kernel, self.pooled = library, kernel, kernel.pooled(bucket.shared)
        # The kernel holds only their addresses, so they must live as long as this object.
        self.arrays = {
            "place": packed(units.place, np.int32),
            "length": packed(units.length, np.int32),
            "estimate": packed(units.estimate),
            "live": packed(units.live, bool),
            "y": packed(units.y),
            "scale": packed(units.scale),
            "basis": packed(basis.rows),
            "r_inverse": packed(basis.r_inverse),
        }
        if units.periods is not None:
            self.arrays["periods"] = packed(units.periods, np.int32)
        self.bucket = _UnitGroup(
            width=basis.rows.shape[-1],
            terms=basis.rows.shape[-2],
            outputs=units.estimate.shape[1],
            shared=bucket.shared is not None,
            **{name: array.ctypes.data for name, array in self.arrays.items()},
        )

    @property
    def bytes_a_call(self) -> int:
        """An upper estimate of a call's scratch, besides that for each draw."""
        bucket, lanes = self.bucket, 2 * self.library.width
        system = bucket.terms * (bucket.terms + 3) // 2
        rows = 3 * max(bucket.width, self.kernel.calendar) + 8
        a_lane = 8 * (rows + self.kernel.fits * (system + 2 * bucket.terms)) + self.bytes_a_draw
        # With few terms the moments are held a second time, row by row.
        moments = (system + lanes) * (bucket.width + 1) * (2 if bucket.terms <= _MOST_SUMMED else 1)
        return int(8 * moments + lanes * a_lane)

    @property
    def bytes_a_draw(self) -> int:
        staged = 8 * STAGED * self.kernel.fits * self.bucket.outputs
        grams = 16 * self.bucket.terms**2 if self.pooled else 0
        return int(staged + 8 * self.kernel.calendar + grams + 16)

    def refit(self, units: range, stream: Stream, values: np.ndarray) -> np.ndarray:
        """Write these units' replicates into `values` (B, M, N).

        It returns how many resamples were drawn again, and how many failed.
        """
        key, draws = packed(stream.key, np.uint32), packed(stream.draws, np.uint32)
        assert values.flags.c_contiguous and len(values) == len(draws)
        refit = _Refit(
            halves=self.kernel.halves,
            calendar=self.kernel.calendar,
            pooled=self.pooled,
            block_length=1 if stream.block_length is None else int(stream.block_length),
            size=len(draws),
            units=values.shape[2],
            key=key.ctypes.data,
            draws=draws.ctypes.data,
            values=values.ctypes.data,
        )
        singular = np.zeros(2, np.int64)
        self.library.call("refit_units", self.bucket, refit, units.start, units.stop, singular)
        return singular


_WINDOW = 4  # periods whose signs make one pattern
_TABLES = 25_000  # bytes


class _NullGroup(ctypes.Structure):
    _fields_ = struct_fields(
        "width terms outputs shared", "order place length y gap precision basis r_inverse periods"
    )


class _SignFlips(ctypes.Structure):
    _fields_ = struct_fields("calendar block_length size units", "key draws pooling values")


class SignFlipper:
    """The wild bootstrap of a bucket's t statistics. It is used as `Refitter` is."""

    def __init__(self, library: Library, kernel: Refit, bucket: UnitBucket) -> None:
        units, basis = bucket.units, bucket.regressors
        assert isinstance(basis, Basis) and units.null is not None
        self.library, self.calendar = library, kernel.calendar
        # The kernel holds only their addresses, so they must live as long as this object.
        self.arrays = {
            "order": np.arange(bucket.size, dtype=np.int32),
            "place": packed(units.place, np.int32),
            "length": packed(units.length, np.int32),
            "y": packed(units.y),
            "gap": packed(units.null.gap),
            "precision": packed(units.null.precision),
            "basis": packed(basis.rows),
            "r_inverse": packed(basis.r_inverse),
        }
        if units.periods is not None:
            self.arrays["periods"] = periods = packed(units.periods, np.int32)
            # Units that run together cost all the periods that any of them has.
            starts = periods[:, 0] // _WINDOW
            self.arrays["order"] = packed(np.lexsort([self.arrays["length"], starts]), np.int32)
        self.bucket = _NullGroup(
            width=basis.rows.shape[-1],
            terms=basis.rows.shape[-2],
            outputs=units.estimate.shape[1],
            shared=bucket.shared is not None,
            **{name: array.ctypes.data for name, array in self.arrays.items()},
        )

    @property
    def bytes_a_call(self) -> int:
        """An upper estimate of a call's scratch, besides that for each draw."""
        bucket, lanes = self.bucket, self.library.width
        rows = min(self.calendar + _WINDOW, _WINDOW * lanes * bucket.width)
        vectors = rows * (6 * bucket.terms + 3) + bucket.terms * (bucket.terms + 1)
        return int(8 * lanes * vectors + _TABLES)

    @property
    def bytes_a_draw(self) -> int:
        sums = 16 * self.bucket.terms * self.library.width
        return int(sums + 8 * self.bucket.outputs + 2 * self.calendar)

    def refit(self, units: range, stream: Stream, values: np.ndarray) -> np.ndarray:
        """Write so many units' t statistics into `values` (B, M, N). No draw is singular."""
        assert values.flags.c_contiguous and stream.pooling is not None
        key, draws = packed(stream.key, np.uint32), packed(stream.draws, np.uint32)
        pooling = packed(stream.pooling)
        flips = _SignFlips(
            calendar=self.calendar,
            block_length=1 if stream.block_length is None else int(stream.block_length),
            size=len(draws),
            units=values.shape[2],
            key=key.ctypes.data,
            draws=draws.ctypes.data,
            pooling=pooling.ctypes.data,
            values=values.ctypes.data,
        )
        self.library.call("flip_signs", self.bucket, flips, units.start, units.stop)
        return np.zeros(2, np.int64)
