from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from torch_adadmm.linalg.lazy import Lazy


def test_two_threads_work_out_their_values_at_the_same_time_and_only_once():
    meeting = Barrier(2, timeout=10)

    class Shard:
        @Lazy
        def place(self):
            return meeting.wait()

    shards = Shard(), Shard()
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda shard: shard.place, shards))
    assert sorted(places) == [0, 1]
    assert [shard.place for shard in shards] == places
