"""An instrument that keeps the monitor busy."""

import threading
import time

import zmq

from tests.support.monitor import frames


class Sender(threading.Thread):
    """Sends without pause, and sends again whatever isn't acknowledged."""

    def __init__(self, monitor, name, X):
        super().__init__(name=name, daemon=True)
        self.monitor, self.X = monitor, X
        self.count, self.acknowledged, self.finishing = 0, [], False

    def values(self, seq):
        return self.X[seq % len(self.X)] + seq * 1e-12

    def run(self):
        waiting = {}
        with self.monitor.context.socket(zmq.DEALER) as dealer:
            dealer.reconnect_ivl, dealer.immediate = 20, True
            dealer.connect(self.monitor.address)
            while waiting or not self.finishing:
                while len(waiting) < 20 and not self.finishing:
                    waiting[self.count], self.count = 0, self.count + 1
                for seq in sorted(waiting):
                    if time.monotonic() - waiting[seq] > 0.3 and dealer.poll(20, zmq.POLLOUT):
                        dealer.send_multipart(frames(self.name, seq, self.values(seq)))
                        waiting[seq] = time.monotonic()
                while dealer.poll(10):
                    for seq in dealer.recv_json()["seqs"]:
                        if waiting.pop(seq, None) is not None:
                            self.acknowledged.append(seq)
