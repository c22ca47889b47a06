"""The mechanism that gives a class its old members."""

import inspect
from types import SimpleNamespace

import pytest
import torch

from iuq_gp.compat.members import old_method, old_property, renamed


@pytest.fixture(params=[object, torch.nn.Module])
def queue(request):
    class Queue(request.param):
        def __init__(self):
            super().__init__()
            self.servers, self.clock = 2, SimpleNamespace(now=5)

        def load(self, rate, *, mean=1.0):
            return rate * mean / self.servers

    renamed(Queue, traffic="load", desks="servers", time="clock.now")

    @old_method(Queue)
    def is_stable(self, rate):
        return self.load(rate) < 1

    @old_property(Queue)
    def single(self):
        return self.servers == 1

    return Queue


def test_old_names_read_write_and_call_the_new_ones(queue):
    one = queue()
    assert (one.desks, one.time, one.traffic(3, mean=2), one.single) == (2, 5, 3, False)
    one.desks, one.time = 1, 6
    assert (one.servers, one.clock.now, one.single, one.is_stable(1.5)) == (1, 6, True, False)
    assert inspect.signature(queue.traffic) == inspect.signature(queue.load)


def test_old_names_are_left_out_of_tab_completion_and_follow_a_subclass(queue):
    class Idle(queue):
        def load(self, rate, *, mean=1.0):
            return 0

    old = {"traffic", "desks", "time", "is_stable", "single"}
    assert all(hasattr(Idle, name) for name in old)
    assert set(dir(Idle())) & {*old, "load", "servers"} == {"load", "servers"}
    assert Idle().traffic(3) == 0


def test_an_old_name_cannot_replace_a_member(queue):
    with pytest.raises(TypeError, match="already has a member called 'load'"):
        renamed(queue, load="servers")
