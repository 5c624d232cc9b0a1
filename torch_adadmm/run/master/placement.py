"""Which workers hold each shard."""

from collections import Counter
from collections.abc import Hashable, Sequence


def place(nodes: Sequence[Hashable], replicas: int) -> list[tuple[int, ...]]:
    """The holders of each shard, given each worker's node. The first holder of shard i is worker i.

    A further holder is on a node that does not hold the shard yet, where there is one, and then is the least loaded.
    Among those, workers hold each other's shards: a run waits only if all holders of some shard are late together, and
    closed groups make half as many such sets as a ring does.
    """
    holders = [[shard] for shard in range(len(nodes))]
    held = [{shard} for shard in range(len(nodes))]
    for load in range(2, replicas + 1):
        waiting, free = set(range(len(nodes))), Counter(nodes)  # the shards to place; the workers with room, by node
        last = None
        while waiting:
            shard = last if last in waiting else max(waiting, key=lambda shard: (free[nodes[shard]], -shard))
            assert shard is not None
            taken = {nodes[worker] for worker in holders[shard]}
            *_, last = min(
                (nodes[w] in taken, len(held[w]), w not in held[shard], -free[nodes[w]], w not in waiting, w)
                for w in range(len(nodes))
                if w not in holders[shard]
            )
            holders[shard].append(last)
            held[last].add(shard)
            free[nodes[last]] -= len(held[last]) == load
            waiting.remove(shard)
    return [tuple(workers) for workers in _evened(holders, held, nodes)]


def _evened(holders: list[list[int]], held: list[set[int]], nodes: Sequence[Hashable]) -> list[list[int]]:
    """The last shard placed may find room only with its own holders. It then trades places with another's copy."""

    def can_move(shard: int, source: int, target: int) -> bool:
        if source == shard or target in holders[shard]:
            return False
        others = {nodes[worker] for worker in holders[shard] if worker != source}
        return nodes[target] not in others or nodes[source] in others

    def move(shard: int, source: int, target: int) -> None:
        holders[shard][holders[shard].index(source)] = target
        held[source].remove(shard)
        held[target].add(shard)

    def chain(source: int, limit: int, seen: set[int]) -> bool:
        """Passes one of the source's copies on, until one reaches a worker that holds fewer than `limit`."""
        for shard in sorted(held[source]):
            targets = [w for w in range(len(nodes)) if w not in seen and can_move(shard, source, w)]
            seen.update(targets)
            for target in sorted(targets, key=lambda w: len(held[w])):
                if len(held[target]) < limit or chain(target, limit, seen):
                    move(shard, source, target)
                    return True
        return False

    for worker in range(len(nodes)):
        while len(held[worker]) > len(holders[0]) and chain(worker, len(held[worker]) - 1, {worker}):
            pass
    return holders
