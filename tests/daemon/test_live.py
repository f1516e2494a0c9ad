"""The live value is the newest measurement's, whatever order they arrive in."""

import time

from tests.status.history import api, request
from tests.support.monitor import forked_monitor
from tests.transport.bench import free_port


def test_neither_an_old_measurement_nor_a_wild_clock_takes_the_live_value(tmp_path, sim, rng):
    page, metrics, now = free_port(), free_port(), time.time()
    outputs = {"status": {"port": page}, "sinks": [{"kind": "prometheus", "port": metrics}]}

    def shown():
        return api(f"http://127.0.0.1:{page}", "instruments")["instruments"][0]["latest"]

    def scraped():
        return request(f"http://127.0.0.1:{metrics}/metrics")[2].decode()

    with forked_monitor(tmp_path, {"nir": sim.instrument()}, **outputs) as monitor:
        for count, (run, seq, age, live) in enumerate(
            [
                ("a", 1, 900, ("a", 1)),
                ("a", 0, 800, ("a", 1)),
                ("last week", 0, 600_000, ("a", 1)),
                ("wild", 0, -1e9, ("wild", 0)),
                ("a", 2, 700, ("a", 2)),
                ("a", 3, 750, ("a", 3)),
                ("fast", 0, -3600, ("fast", 0)),
                ("b", 0, -1800, ("b", 0)),
            ],
            1,
        ):
            monitor.deliver("nir", sim.steady(rng, 1), run=run, seqs=[seq], time=now - age)
            latest = shown()
            assert (latest["run"], latest["seq"]) == live
            monitor.wait_for(lambda count=count: f'status="ok"}} {count}.0' in scraped())
            assert f'property="c0"}} {latest["predictions"]["c0"]["value"]}' in scraped()

        monitor.stop()
        del monitor.config["status"]
        monitor.configure(sinks=[])
        monitor.start()
        monitor.deliver("nir", sim.steady(rng, 1), run="last month", time=now - 3e6)
    assert monitor.column("SELECT run FROM results JOIN instruments ON id = last_result") == ["b"]
    flagged = monitor.column("SELECT run FROM results WHERE flags = 'superseded' ORDER BY id")
    assert flagged == ["a", "last week", "last month"]
