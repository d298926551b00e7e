"""Hands tests to parallel workers one at a time, in their order.

pytest-xdist gives each worker a run of neighbours, so one worker would get all the longest tests.
"""

from xdist.scheduler import LoadScheduling


class OneAtATime(LoadScheduling):
    def schedule(self):
        if self.collection is None:
            if not self._check_nodes_have_same_collection():
                return
            self.collection = next(iter(self.node2collection.values()))
            self.pending[:] = range(len(self.collection))
            for node in self.nodes:
                self._send_tests(node, 1)
            # A worker starts a test only once it knows its next. Behind the longest go the last.
            self.pending.reverse()
            for node in self.nodes:
                self._send_tests(node, 1)
            self.pending.reverse()
        for node in self.nodes:
            self.check_schedule(node)

    def check_schedule(self, node, duration=0):
        if node.shutting_down:
            return
        self._send_tests(node, max(0, 2 - len(self.node2pending[node])))
        if not self.pending:
            node.shutdown()
