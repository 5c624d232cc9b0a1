from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from torch_adadmm.run.master.placement import place


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=5), st.integers(1, 4))
def test_holders_are_on_other_nodes_and_evenly_loaded(sizes, replicas):
    nodes = [node for node, size in enumerate(sizes) for _ in range(size)]
    replicas = min(replicas, len(nodes))
    holders = place(nodes, replicas)
    for shard, workers in enumerate(holders):
        assert workers[0] == shard and len(set(workers)) == replicas
        assert len({nodes[worker] for worker in workers}) == min(replicas, len(sizes))
    if len(sizes) == 1 or replicas * max(sizes) <= len(nodes):
        assert set(Counter(worker for workers in holders for worker in workers).values()) == {replicas}


def test_workers_hold_each_others_shards():
    for nodes in ([0] * 8, [0, 0, 1, 1, 2, 2, 3, 3], [0, 0, 0, 1, 1, 1]):
        assert len({frozenset(workers) for workers in place(nodes, 2)}) == len(nodes) / 2
