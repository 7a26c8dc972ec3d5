"""Sharing the one thread that answers requests fairly among users."""

from collections import deque

from .fuse import Request

TICK = 0.02


class Throttle:
    """A request beyond its user's budget waits for a later tick. Its caller waits with it, which is the brake."""

    def __init__(self) -> None:
        self.waiting: dict[int, deque[Request]] = {}
        self.tick_ends_at = 0.0
        self._spent: dict[int, int] = {}

    def admit(self, request: Request, budget: int) -> bool:
        spent = self._spent.get(request.uid, 0)
        if spent < budget:
            self._spent[request.uid] = spent + 1
            return True
        self.waiting.setdefault(request.uid, deque()).append(request)
        return False

    def next_tick(self, now: float, budgets: dict[int, int]) -> list[Request]:
        """The waiting requests whose turn it is. `budgets` has that of each user in `waiting`."""
        self.tick_ends_at, self._spent, due = now + TICK, {}, []
        for uid, queue in list(self.waiting.items()):
            self._spent[uid] = min(budgets[uid], len(queue))
            due += [queue.popleft() for _ in range(self._spent[uid])]
            if not queue:
                del self.waiting[uid]
        return due
