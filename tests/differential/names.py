"""Names made of wildcards, forbidden characters, cases and Unicode spellings."""

import errno
import os
import unicodedata

from hypothesis import strategies as st
from hypothesis.stateful import invariant, rule

from tests.differential.common import Tester
from tests.support.checks import contents, fails_with

PIECES = ["a", "A", "\xe9", "e\u0301", "\xc9", "\u30d4", "\u30d2\u309a", "😀", *'*?<>":|\\. \x01']
NAMES = st.one_of(
    st.sampled_from(PIECES[:7]),
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=3).map("".join),
).filter(lambda name: name not in (".", ".."))


def composed(name):
    return unicodedata.normalize("NFC", name)


class Names(Tester):
    """The local side is given the two documented differences: spellings, and clashes of case."""

    def __init__(self, root):
        super().__init__(root)
        self.folds_case = self.is_refused_beside("x", "X")
        self.folds_spellings_too = self.is_refused_beside("\xe9", "E\u0301")
        (self.mounted / "\xe9").touch()
        self.finds_spellings = (self.mounted / "e\u0301").exists()
        os.unlink(self.mounted / "\xe9")

    def is_refused_beside(self, first, second):
        (self.mounted / first).touch()
        try:
            (self.mounted / second).touch()
        except FileExistsError:
            return True
        finally:
            for name in os.listdir(self.mounted):
                os.unlink(self.mounted / name)
        return False

    def folded(self, name):
        return composed(name.upper()) if self.folds_spellings_too else name.upper()

    def path(self, root, name):
        if root == self.local and self.finds_spellings:
            name = next((n for n in os.listdir(root) if composed(n) == composed(name)), name)
        return root / name

    def clashes(self, name, leaving=None):
        if not self.folds_case or self.path(self.local, name).exists():
            return False
        others = (each for each in self.local.iterdir() if each != leaving)
        return any(self.folded(each.name) == self.folded(name) for each in others)

    @rule(name=NAMES, data=st.binary(min_size=1, max_size=2))
    def write(self, name, data):
        if self.clashes(name):
            with fails_with(errno.EEXIST):
                (self.mounted / name).write_bytes(data)
        else:
            self.compare(lambda root: self.path(root, name).write_bytes(data))

    @rule(name=NAMES)
    def read(self, name):
        self.compare(lambda root: self.path(root, name).read_bytes())

    @rule(name=NAMES)
    def unlink(self, name):
        self.compare(lambda root: self.path(root, name).unlink())

    @rule(old=NAMES, new=NAMES)
    def rename(self, old, new):
        source = self.path(self.local, old)
        if source.exists() and self.clashes(new, leaving=source):
            with fails_with(errno.EEXIST):
                os.rename(self.mounted / old, self.mounted / new)
        else:
            self.compare(lambda root: os.rename(self.path(root, old), self.path(root, new)))

    @invariant()
    def same_files(self):
        self.compare(contents)
