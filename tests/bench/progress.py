"""What a run has measured so far, so that one that was cut short can go on."""

import hashlib
import pickle

from harness import BIN


class Progress:
    """It counts only for the same options and the same daemon."""

    def __init__(self, options, results):
        self.path = options.output / "progress.pickle"
        self.key = (vars(options), hashlib.sha256((BIN / "replicad").read_bytes()).digest())
        self.done, self.results = set(), results
        if self.path.exists():
            key, done, earlier = pickle.loads(self.path.read_bytes())
            if key == self.key:
                self.done, self.results = done, earlier

    def note(self, part):
        self.done.add(part)
        written = self.path.with_suffix(".new")
        written.write_bytes(pickle.dumps((self.key, self.done, self.results)))
        written.replace(self.path)

    def end(self):
        self.path.unlink(missing_ok=True)
