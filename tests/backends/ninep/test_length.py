import pytest

from smbfuse.backends.ninep.file import measure_length


class Readable:
    io_size = 100

    def __init__(self, length):
        self.length = length

    async def read_once(self, offset, size):
        return bytes(max(0, min(size, self.length - offset)))


@pytest.mark.parametrize("guess", [0, 1, 99, 100, 5000])
async def test_a_length_is_found_from_any_guess(guess):
    lengths = [0, 1, 2, 99, 100, 101, 199, 200, 4999, 5000, 5001, 5099, 2**40]
    assert [await measure_length(Readable(each), guess) for each in lengths] == lengths
