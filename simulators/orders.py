"""Drive-through stores that share a pool of remote order takers, vectorised over replications."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .contract import Draw, draw_times, require_whole
from .ties import just_after

_BLOCK = 32  # orders between checks that every store has enough arrivals drawn


@dataclass(frozen=True, kw_only=True)
class RemoteOrders:
    """The remote order-taking system of Song and Nelson (2013), starting empty.

    Cars queue at each store for its one order board. A car at the board waits for the first free
    agent, who serves the boards in the order in which cars reached them. After the order the agent
    is free at once, and the board after the moving time.

    It reads `arrival1`, `arrival2`, … (gaps, one input for each store), `order` and `moving`. The
    output `wait` is the mean time from reaching a board to being greeted.

    Parameters
    ----------
    stores, agents : int
    customers : int
        Orders to measure after the warm-up, over all stores.
    warmup : int
        Orders to simulate first and leave out.

    Examples
    --------
    >>> from iuq_gp.simulators import RemoteOrders
    >>> RemoteOrders(stores=2, agents=1).inputs
    ('arrival1', 'arrival2', 'order', 'moving')
    """

    outputs: ClassVar = ("wait",)

    stores: int = 7
    agents: int = 4
    customers: int = 250
    warmup: int = 50

    def __post_init__(self) -> None:
        require_whole(self, stores=1, agents=1, customers=1, warmup=0)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs that the model reads."""
        return (*(f"arrival{store + 1}" for store in range(self.stores)), "order", "moving")

    def __call__(self, draw: Draw) -> dict[str, Tensor]:
        n, arrivals = self.warmup + self.customers, self.inputs[: self.stores]

        def gaps(count: int) -> Tensor:
            return torch.stack([draw_times(draw, name, count) for name in arrivals], dim=2)

        clock = gaps(1)  # batch × car × store
        at_board = clock[:, 0].clone()  # when each store's next car reaches its board
        served = torch.zeros_like(at_board, dtype=torch.long)
        free_at = at_board.new_zeros(draw.batch_size, self.agents)
        total, count = at_board.new_zeros(draw.batch_size, 1), served.new_zeros(draw.batch_size, 1)
        times = (
            draw_times(draw, name, n).T[..., None].contiguous() for name in ("order", "moving")
        )
        for step, (order, moving) in enumerate(zip(*times, strict=True)):
            if step % _BLOCK == 0:
                missing = int(served.max()) + min(_BLOCK, n - step) + 1 - clock.shape[1]
                if missing > 0:
                    clock = torch.cat([clock, clock[:, -1:] + gaps(missing).cumsum(1)], dim=1)
            # Of the cars that reached their boards at one instant, the first store's goes first.
            tied = at_board <= just_after(at_board.amin(1, keepdim=True))
            store = tied.byte().argmax(1, keepdim=True)
            reached = at_board.gather(1, store)
            first_free, agent = free_at.min(1, keepdim=True)
            greeted = torch.where(first_free > just_after(reached), first_free, reached)
            if step >= self.warmup:
                # An input that has no more arrivals to give returns infinite gaps.
                came = reached.isfinite()
                total += torch.where(came, greeted - reached, 0)
                count += came
            done = greeted + order
            free_at.scatter_(1, agent, done)
            car = served.gather(1, store) + 1
            served.scatter_(1, store, car)
            arrival = clock.flatten(1).gather(1, car * self.stores + store)
            at_board.scatter_(1, store, torch.maximum(arrival, done + moving))
        for name, cars in zip(arrivals, served.T, strict=True):
            draw[name].used(cars + 1, unseen=True)
        return {"wait": (total / count.clamp_min(1))[:, 0]}
