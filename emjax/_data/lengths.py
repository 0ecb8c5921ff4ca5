"""The few lengths to which data is filled up, so that one compiled program serves many."""

#: From each of these lengths on, there are so many sizes to a doubling. Short data costs little, however it is padded.
_SIZES_AN_OCTAVE = ((2**15, 32), (2**11, 8), (0, 2))


def usual_length(length: int) -> int:
    """The least of the few lengths that holds this one."""
    sizes = next(sizes for least, sizes in _SIZES_AN_OCTAVE if length >= least)
    grain = max(1, 2 ** (length.bit_length() - 1) // sizes)
    return -(-length // grain) * grain
